// The servers behind the proxy: HTTP and DNS on a run of ports, as cheaply as possible.
// Usage: origin SHARED_FILE RESPONSE_FILE FIRST_PORT PORTS
#include "common.h"
#include <sys/mman.h>

#define MAX_FDS 65536
#define MAX_DELAYED 4096
#define BATCH 64

enum kind { STREAM, LISTENER, FIRST_LISTENER, DATAGRAMS };
enum fault { NONE, ALL_500, HALF_500, DELAY };

// Mapped by origin.py, which reads the counts and sets the fault of the first port.
static volatile struct { uint64_t requests, accepted, checks, fault; } *shared;

// What a request of the load gets, unless it is its connection's last or meets a fault.
static struct { const char *bytes; size_t size; } response;

static struct stream {
    struct message request;
    // What is left of the request's body, and of the response.
    size_t unread, unsent;
    uint64_t serial;
    bool first_port;
} *streams[MAX_FDS];

static struct { int fd; uint64_t serial; int64_t due; } delayed[MAX_DELAYED];
static size_t delayed_head, delayed_tail;
static int poller;

static int format(char *out, const char *status, const char *text, bool last) {
    return sprintf(out, "HTTP/1.1 %s\r\nContent-Type: text/plain\r\nContent-Length: %zu\r\n%s\r\n%s",
                   status, strlen(text), last ? "Connection: close\r\n" : "", text);
}

static void drop(int fd) {
    close(fd);
    free(streams[fd]);
    streams[fd] = NULL;
}

static void reply(int fd, const char *status, const char *text, bool last) {
    char out[4096];
    int size = format(out, status, text, last);
    if (send(fd, out, size, MSG_NOSIGNAL) != size || last) drop(fd);
}

static void wait_for(int fd, uint32_t events) {
    struct epoll_event event = {.events = events, .data.u64 = fd};
    require(epoll_ctl(poller, EPOLL_CTL_MOD, fd, &event) == 0, "epoll_ctl");
}

// Sends what is left of the load's response, and waits for room if that does not fit.
static void respond(int fd) {
    struct stream *stream = streams[fd];
    bool waited = stream->unsent;
    size_t left = waited ? stream->unsent : response.size;
    ssize_t size = send(fd, response.bytes + response.size - left, left, MSG_NOSIGNAL);
    if (size < 0 && errno != EAGAIN) return drop(fd);
    stream->unsent = left - (size < 0 ? 0 : size);
    if (waited != (stream->unsent > 0)) wait_for(fd, waited ? EPOLLIN : EPOLLOUT);
}

// True once a request's head and body have come. The body is dropped without being copied.
static bool receive(int fd) {
    struct stream *stream = streams[fd];
    struct message *request = &stream->request;
    bool in_body = stream->unread;
    ssize_t size = in_body ? recv(fd, NULL, stream->unread, MSG_TRUNC)
                           : recv(fd, request->text + request->size, room(request), 0);
    if (size <= 0) {
        if (size == 0 || errno != EAGAIN) drop(fd);
        return false;
    }
    if (in_body) return !(stream->unread -= size);
    grow(request, size);
    const char *end = strstr(request->text, "\r\n\r\n");
    if (!end) return false;
    if (strncmp(request->text, "POST ", 5)) return true;
    const char *length = strcasestr(request->text, "\r\ncontent-length:");
    require(length, "a POST has no length");
    stream->unread = strtoul(length + 17, NULL, 10) - (request->text + request->size - (end + 4));
    return !stream->unread;
}

static void serve(int fd) {
    struct stream *stream = streams[fd];
    if (!stream) return;
    if (stream->unsent) return respond(fd);
    if (!receive(fd)) return;
    struct message *request = &stream->request;
    request->size = 0;

    const char *text = request->text;
    bool last = strstr(text, "onnection: close") || strstr(text, " HTTP/1.0\r");
    if (!strncmp(text, "GET /echo ", 10)) return reply(fd, "200 OK", text, last);
    if (!strncmp(text, "GET /health ", 12)) {
        shared->checks++;
        return reply(fd, "200 OK", "ok", last);
    }
    shared->requests++;
    enum fault fault = stream->first_port ? shared->fault : NONE;
    if (fault == ALL_500 || (fault == HALF_500 && drand48() < 0.5))
        return reply(fd, "500 Internal Server Error", "broken", last);
    if (fault != DELAY) return last ? reply(fd, "200 OK", body(), true) : respond(fd);
    require(delayed_tail - delayed_head < MAX_DELAYED, "too many delayed answers");
    delayed[delayed_tail++ % MAX_DELAYED] = (typeof(*delayed)){fd, stream->serial, now_ns() + SECOND};
}

static void answer_delayed(void) {
    for (; delayed_head < delayed_tail; delayed_head++) {
        typeof(*delayed) next = delayed[delayed_head % MAX_DELAYED];
        if (next.due > now_ns()) return;
        if (streams[next.fd] && streams[next.fd]->serial == next.serial)
            reply(next.fd, "200 OK", body(), false);
    }
}

static void admit(int listener, bool first_port) {
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK);
    if (fd < 0 && (errno == EAGAIN || errno == ECONNABORTED)) return;
    require(fd >= 0 && fd < MAX_FDS, "accept");
    require((streams[fd] = malloc(sizeof **streams)), "malloc");
    streams[fd]->request.size = streams[fd]->unread = streams[fd]->unsent = 0;
    streams[fd]->serial = ++shared->accepted;
    streams[fd]->first_port = first_port;
    watch(poller, fd, EPOLLIN, fd);
}

// Answers each query with one address record.
static void resolve(int fd) {
    static const char record[] = {0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 1};
    static char data[BATCH][512 + sizeof record];
    static struct sockaddr_in peers[BATCH];
    struct iovec parts[BATCH];
    struct mmsghdr batch[BATCH];
    for (int i = 0; i < BATCH; i++) {
        parts[i] = (struct iovec){data[i], 512};
        batch[i].msg_hdr = (struct msghdr){
            .msg_name = &peers[i], .msg_namelen = sizeof *peers, .msg_iov = &parts[i], .msg_iovlen = 1};
    }
    int count = recvmmsg(fd, batch, BATCH, 0, NULL), answers = 0;
    for (int i = 0; i < count; i++) {
        if (batch[i].msg_len <= 12) continue;  // No question: a health check.
        data[i][2] |= 0x80;
        data[i][7] = 1;
        memcpy(data[i] + batch[i].msg_len, record, sizeof record);
        parts[i].iov_len = batch[i].msg_len + sizeof record;
        batch[answers++] = batch[i];
    }
    shared->requests += answers;
    sendmmsg(fd, batch, answers, 0);
}

static void open_port(int port, int type, enum kind kind) {
    int fd = socket(AF_INET, type | SOCK_NONBLOCK, 0);
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    // Every address of the namespace, so that one socket can play 100,000 servers.
    struct sockaddr_in address = address_of("0.0.0.0", port);
    require(bind(fd, (struct sockaddr *)&address, sizeof address) == 0, "bind");
    if (type == SOCK_STREAM) {
        no_delay(fd);
        require(listen(fd, 65535) == 0, "listen");
    }
    watch(poller, fd, EPOLLIN, (uint64_t)kind << 32 | fd);
}

int main(int argc, char **argv) {
    require(argc == 5, "usage: origin SHARED_FILE RESPONSE_FILE FIRST_PORT PORTS");
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[1], O_RDWR), 0);
    require(shared != MAP_FAILED, "mmap");
    int file = open(argv[2], O_RDONLY);
    response.size = lseek(file, 0, SEEK_END);
    response.bytes = mmap(NULL, response.size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file, 0);
    require(response.bytes != MAP_FAILED, "mmap");
    srand48(1);
    poller = epoll_create1(0);
    for (int i = 0; i < atoi(argv[4]); i++) {
        open_port(atoi(argv[3]) + i, SOCK_DGRAM, DATAGRAMS);
        open_port(atoi(argv[3]) + i, SOCK_STREAM, i ? LISTENER : FIRST_LISTENER);
    }
    for (;;) {
        struct epoll_event events[256];
        int count = epoll_wait(poller, events, 256, delayed_head < delayed_tail ? 1 : -1);
        for (int i = 0; i < count; i++) {
            int fd = (uint32_t)events[i].data.u64;
            enum kind kind = events[i].data.u64 >> 32;
            if (kind == STREAM) serve(fd);
            else if (kind == DATAGRAMS) resolve(fd);
            else admit(fd, kind == FIRST_LISTENER);
        }
        answer_delayed();
    }
}
