// Runs CUDA kernel text on the host. The threads of a block are fibres that change over at each
// barrier. Their order, and that of the blocks, alternates, so a missing barrier tends to show.

#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

static void __threadfence() {}
static unsigned atomicAdd(unsigned* cell, unsigned value) { return (*cell += value) - value; }
static double __longlong_as_double(long long bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

namespace host {

const unsigned MAX_FIBRES = 1024, STACK = 1 << 16;
static jmp_buf scheduler, fibres[MAX_FIBRES];
static unsigned created, finished, launches;
static void (*body)(void**);
static void** arguments;

__attribute__((noinline)) static void yield() {
    if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}

static void work() {
    for (;; finished++) {
        yield();
        body(arguments);
    }
}

__attribute__((noinline)) static void create(unsigned thread) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = malloc(STACK);
    context.uc_stack.ss_size = STACK;
    makecontext(&context, work, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibres[thread], 1);
}

// False if some threads of a block ended while others waited at a barrier.
static bool launch(void (*kernel)(void**), unsigned blocks, unsigned threads, void** values) {
    for (; created < threads; created++) create(created);
    body = kernel, arguments = values, gridDim.x = blocks, blockDim.x = threads;
    bool backwards = launches++ % 3 == 1;
    for (unsigned b = 0; b < blocks; b++) {
        blockIdx.x = backwards ? blocks - 1 - b : b;
        for (finished = 0; finished == 0;)
            for (unsigned t = 0; t < threads; t++) resume(backwards ? threads - 1 - t : t);
        if (finished < threads) return created = 0;
    }
    return true;
}

// A kernel's parameters as NumPy's kind and size, each with a star if it is a pointer.
template <class T>
struct Code { static constexpr char kind = 'c', size = sizeof(T), star = ' '; };
template <class T>
struct Code<const T> : Code<T> {};
template <class T>
struct Code<T*> : Code<T> { static constexpr char star = '*'; };
#define CODE(T, letter) \
    template <>         \
    struct Code<T> { static constexpr char kind = letter, size = sizeof(T), star = ' '; };
CODE(float, 'f') CODE(double, 'f') CODE(int, 'i') CODE(long long, 'i') CODE(unsigned, 'u')

template <class... Types>
const char* signature(void (*)(Types...)) {
    static char text[3 * sizeof...(Types) + 1];
    char* at = text;
    ((*at++ = Code<Types>::kind, *at++ = Code<Types>::size, *at++ = Code<Types>::star), ...);
    return text;
}

template <class... Types>
void call(void (*kernel)(Types...), void** values) {
    // Unlike a function's arguments, a braced list is evaluated in order.
    struct Call {
        Call(void (*function)(Types...), Types... args) { function(args...); }
    };
    Call{kernel, *(Types*)*values++...};
}

}  // namespace host

static void __syncthreads() { host::yield(); }

#define EXPORT(name)                                                                  \
    extern "C" const char* signature_##name() { return host::signature(name); }       \
    extern "C" bool launch_##name(unsigned blocks, unsigned threads, void** values) { \
        return host::launch([](void** v) { host::call(name, v); }, blocks, threads, values); \
    }
