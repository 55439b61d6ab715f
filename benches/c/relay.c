// The least that a proxy can do: copy small messages between a client and a server, in turn.
// Usage: relay HOST PORT FIRST_SERVER_PORT SERVERS
#include "common.h"

#define MAX_FDS 4096

static int partners[MAX_FDS];

int main(int argc, char **argv) {
    require(argc == 5, "usage: relay HOST PORT FIRST_SERVER_PORT SERVERS");
    int poller = epoll_create1(0), listener = socket(AF_INET, SOCK_STREAM, 0), accepted = 0;
    struct sockaddr_in address = address_of(argv[1], atoi(argv[2]));
    no_delay(listener);
    require(bind(listener, (struct sockaddr *)&address, sizeof address) == 0, "bind");
    require(listen(listener, 4096) == 0, "listen");
    watch(poller, listener, EPOLLIN, listener);
    for (;;) {
        struct epoll_event events[256];
        int count = epoll_wait(poller, events, 256, -1);
        for (int i = 0; i < count; i++) {
            int fd = events[i].data.u64;
            if (fd == listener) {
                int client = accept(listener, NULL, NULL), server = socket(AF_INET, SOCK_STREAM, 0);
                require(client >= 0 && server >= 0 && client < MAX_FDS && server < MAX_FDS, "accept");
                address = address_of("127.0.0.1", atoi(argv[3]) + accepted++ % atoi(argv[4]));
                no_delay(server);
                require(connect(server, (struct sockaddr *)&address, sizeof address) == 0, "connect");
                partners[partners[client] = server] = client;
                watch(poller, client, EPOLLIN, client);
                watch(poller, server, EPOLLIN, server);
            } else if (partners[fd]) {
                static char bytes[65536];
                ssize_t size = recv(fd, bytes, sizeof bytes, MSG_DONTWAIT);
                if (size < 0 && errno == EAGAIN) continue;
                if (size > 0 && send(partners[fd], bytes, size, MSG_NOSIGNAL) == size) continue;
                close(fd);
                close(partners[fd]);
                partners[partners[fd]] = 0;
                partners[fd] = 0;
            }
        }
    }
}
