// CUDA's device-side vocabulary, for g++. fibres.cpp supplies the threads.

#pragma once
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <initializer_list>
#include <type_traits>

#define __global__
#define __device__
#define __host__
#define __shared__ static
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(n) alignas(n)

struct Dim3 { unsigned x, y, z; };
static const int warpSize = 32;

extern "C" {
extern Dim3 threadIdx, blockIdx, blockDim, gridDim;
extern unsigned long long lanes[];
void __syncthreads();
void sync_warp();
}

namespace host {

template <class To, class From>
inline To bits(From from) {
    To to{};
    memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return to;
}

inline int lane() { return threadIdx.x % warpSize; }

template <class T>
inline T from_lane(T own, int other) {
    lanes[threadIdx.x] = bits<unsigned long long>(own);
    sync_warp();
    T value = other < 0 || other >= warpSize ? own : bits<T>(lanes[threadIdx.x - lane() + other]);
    sync_warp();
    return value;
}

template <class... Types>
inline void call(void (*kernel)(Types...), void** values) {
    // Unlike a function's arguments, a braced list is evaluated in order.
    struct Call {
        Call(void (*function)(Types...), Types... args) { function(args...); }
    };
    Call{kernel, *(std::remove_const_t<Types>*)*values++...};
}

// The size of each of a kernel's parameters, ended by a zero.
template <class... Types>
const unsigned* sizes(void (*)(Types...)) {
    static const unsigned all[] = {sizeof(Types)..., 0};
    return all;
}

// A kernel's parameters as NumPy's kind and size, each with a star if it is a pointer.
template <class T>
struct Code { static constexpr char kind = 'c', size = sizeof(T), star = ' '; };
template <class T>
struct Code<const T> : Code<T> {};
template <class T>
struct Code<T*> : Code<T> { static constexpr char star = '*'; };
#define HOST_CODE(T, letter) \
    template <>              \
    struct Code<T> { static constexpr char kind = letter, size = sizeof(T), star = ' '; };
HOST_CODE(float, 'f') HOST_CODE(double, 'f') HOST_CODE(int, 'i') HOST_CODE(long long, 'i')
HOST_CODE(unsigned, 'u') HOST_CODE(bool, 'b')

template <class... Types>
const char* signature(void (*)(Types...)) {
    static char text[3 * sizeof...(Types) + 1];
    char* at = text;
    ((*at++ = Code<Types>::kind, *at++ = Code<Types>::size, *at++ = Code<Types>::star), ...);
    return text;
}

}  // namespace host

inline void __threadfence() {}
inline void __syncwarp(unsigned = 0) { sync_warp(); }
inline int __popc(unsigned v) { return __builtin_popcount(v); }
inline int __popcll(unsigned long long v) { return __builtin_popcountll(v); }
inline int __clz(int v) { return v ? __builtin_clz(v) : 32; }
inline double rsqrt(double v) { return 1 / sqrt(v); }
inline double __longlong_as_double(long long v) { return host::bits<double>(v); }
inline long long __double_as_longlong(double v) { return host::bits<long long>(v); }
inline float __int_as_float(int v) { return host::bits<float>(v); }
inline int __float_as_int(float v) { return host::bits<int>(v); }

#define HOST_SHUFFLE(name, other) \
    template <class T>            \
    inline T name(unsigned, T v, int by, int = warpSize) { return host::from_lane(v, other); }
HOST_SHUFFLE(__shfl_sync, by)
HOST_SHUFFLE(__shfl_xor_sync, host::lane() ^ by)
HOST_SHUFFLE(__shfl_up_sync, host::lane() - by)
HOST_SHUFFLE(__shfl_down_sync, host::lane() + by)

template <class T, class U>
inline T atomicAdd(T* cell, U value) {
    T old = *cell;
    *cell += value;
    return old;
}

// Like CUDA's, these prefer a number to a NaN.
#define HOST_EXTREME(name, beats)                                                         \
    template <class A, class B,                                                           \
              class = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>>> \
    inline std::common_type_t<A, B> name(A a, B b) { return b != b || a beats b ? a : b; }
HOST_EXTREME(min, <)
HOST_EXTREME(max, >)
