// HTTP/3 requests on several connections, each with several streams open, by libcurl.
// Usage: streams HOST PORT CONNECTIONS STREAMS SECONDS CA_FILE
#include "common.h"
#include <curl/curl.h>

static size_t count_bytes(char *data, size_t size, size_t count, void *total) {
    (void)data;
    *(size_t *)total += size * count;
    return size * count;
}

int main(int argc, char **argv) {
    require(argc == 7, "usage: streams HOST PORT CONNECTIONS STREAMS SECONDS CA_FILE");
    long connections = atol(argv[3]), streams = atol(argv[4]), open = connections * streams;
    int64_t end = now_ns() + atof(argv[5]) * SECOND;
    char target[64];
    snprintf(target, sizeof target, "::%s:%s", argv[1], argv[2]);
    struct curl_slist *connect_to = curl_slist_append(NULL, target);
    CURLM *all = curl_multi_init();
    curl_multi_setopt(all, CURLMOPT_MAX_TOTAL_CONNECTIONS, connections);
    curl_multi_setopt(all, CURLMOPT_MAX_CONCURRENT_STREAMS, streams);
    size_t bytes = 0, responses = 0;
    for (long i = 0; i < open; i++) {
        CURL *request = curl_easy_init();
        curl_easy_setopt(request, CURLOPT_URL, "https://localhost/");
        curl_easy_setopt(request, CURLOPT_PROXY, "");
        curl_easy_setopt(request, CURLOPT_CONNECT_TO, connect_to);
        curl_easy_setopt(request, CURLOPT_CAINFO, argv[6]);
        curl_easy_setopt(request, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_3ONLY);
        curl_easy_setopt(request, CURLOPT_NOSIGNAL, 1L);
        curl_easy_setopt(request, CURLOPT_WRITEFUNCTION, count_bytes);
        curl_easy_setopt(request, CURLOPT_WRITEDATA, &bytes);
        curl_multi_add_handle(all, request);
    }
    while (open) {
        int running, queued;
        require(curl_multi_perform(all, &running) == CURLM_OK, "curl_multi_perform");
        bool restarted = false;
        for (CURLMsg *done; (done = curl_multi_info_read(all, &queued));) {
            CURL *request = done->easy_handle;
            long status;
            require(done->data.result == CURLE_OK, curl_easy_strerror(done->data.result));
            curl_easy_getinfo(request, CURLINFO_RESPONSE_CODE, &status);
            require(status == 200, "a status was not 200");
            responses++;
            curl_multi_remove_handle(all, request);
            if (now_ns() < end) restarted = curl_multi_add_handle(all, request) == CURLM_OK;
            else open--;
        }
        if (open && !restarted) curl_multi_poll(all, NULL, 0, 100, NULL);
    }
    require(bytes == responses * BODY_SIZE, "a body had the wrong size");
    printf("{\"answers\": %zu}\n", responses);
    curl_multi_cleanup(all);
}
