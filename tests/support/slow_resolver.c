/* Preloaded into the gateway. Every name is 127.0.0.1, and its lookup takes six seconds. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                struct addrinfo **found) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    sleep(6);
    return real("127.0.0.1", port, hints, found);
}
