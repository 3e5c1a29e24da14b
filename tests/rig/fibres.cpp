// Runs one launch. Where a kernel has barriers, the threads of a block are fibres that change over
// at each. Blocks run one after another.

#include <setjmp.h>
#include <ucontext.h>

#include "device.h"

const unsigned MAX_THREADS = 1024, STACK = 1 << 16;

extern "C" {
Dim3 threadIdx, blockIdx, blockDim, gridDim;
unsigned long long lanes[MAX_THREADS];
}

struct Barrier { unsigned alive, arrived, generation; };

static jmp_buf scheduler, fibres[MAX_THREADS];
static Barrier block, warps[MAX_THREADS / warpSize];
static bool is_done[MAX_THREADS], has_diverged;
static unsigned created;
static void (*body)(void**);
static void** arguments;

__attribute__((noinline)) static void yield() {
    if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}

__attribute__((noinline)) static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibres[thread], 1);
}

static void work() {
    for (;;) {
        yield();
        body(arguments);
        is_done[threadIdx.x] = true, block.alive--, warps[threadIdx.x / warpSize].alive--;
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

static void wait_at(Barrier& barrier) {
    unsigned generation = barrier.generation;
    barrier.arrived++;
    while (generation == barrier.generation) yield();
}

static bool release(Barrier& barrier) {
    if (barrier.arrived == 0 || barrier.arrived < barrier.alive) return false;
    barrier.arrived = 0, barrier.generation++;
    return true;
}

extern "C" void __syncthreads() { wait_at(block); }
extern "C" void sync_warp() { wait_at(warps[threadIdx.x / warpSize]); }

static void run_block(unsigned threads, bool backwards) {
    block = {threads};
    for (Barrier& warp : warps) warp = {};
    for (unsigned t = 0; t < threads; t++) is_done[t] = false, warps[t / warpSize].alive++;
    while (block.alive) {
        for (unsigned t = 0; t < threads; t++)
            if (unsigned thread = backwards ? threads - 1 - t : t; !is_done[thread]) resume(thread);
        for (Barrier& warp : warps) release(warp);
        if (release(block) && block.alive < threads) has_diverged = true;
    }
}

// False if some threads of a block ended while others waited at a barrier.
extern "C" bool run(void (*kernel)(void**), void** values, unsigned blocks, unsigned threads,
                    bool has_barriers, bool backwards) {
    for (; has_barriers && created < threads; created++) create(created);
    body = kernel, arguments = values, has_diverged = false;
    gridDim = {blocks, 1, 1}, blockDim = {threads, 1, 1};
    for (unsigned b = 0; b < blocks; b++) {
        blockIdx.x = backwards ? blocks - 1 - b : b;
        if (has_barriers) run_block(threads, backwards);
        for (unsigned t = 0; t < threads && !has_barriers; t++) {
            threadIdx.x = backwards ? threads - 1 - t : t;
            kernel(values);
        }
    }
    return !has_diverged;
}
