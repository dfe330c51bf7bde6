// What Python can launch. A kernel is a struct of arguments, each eight bytes, with two methods:
//
//   template <class V> Word bytes(int members) const    the memory that a team needs for a day
//   void run(const Team&, Word day, Arena memory, Arena fast) const
//
// A third, `Word fast_bytes() const`, may ask for shared memory; `run` must do with less.
#include "beliefs.h"
#include "draws.h"
#include "live_features.h"
#include "refunds.h"
#include "replay.h"
#include "rule.h"
#include "serving.h"
#include "shifts.h"
#include "solver/solver.h"
#include "top_up.h"

#define KERNELS(ENTRY)    \
  ENTRY(solver, Solver)   \
  ENTRY(replay, Replay)   \
  ENTRY(shifts, Shifts)   \
  ENTRY(draws, Draws)     \
  ENTRY(refunds, Refunds) \
  ENTRY(serving, Serving) \
  ENTRY(beliefs, Beliefs) ENTRY(rule, Rule) ENTRY(top_up, TopUp) ENTRY(features, Features)

template <class Kernel>
struct Launch {
  Word days, next_day;  // on a CPU, threads take the days in turn; on a GPU, the first
  char* memory;         // on a GPU: `bytes` for each block, and `fast_bytes` of shared memory
  Word bytes, fast_bytes;
  Word stop;  // on a CPU, set by a caller who no longer wants the results
  Kernel kernel;
};

#if defined(__CUDACC__)

// Before sm_70, each thread copies the arguments.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define IN_PLACE
#else
#define IN_PLACE __grid_constant__
#endif

// Shared memory holds a double for each member, and then the fast memory.
#define ENTRY(name, Kernel)                                                              \
  extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, 2)                         \
      name(const IN_PLACE Launch<Kernel> launch) {                                       \
    extern __shared__ double shared[];                                                   \
    const Team team{{int(threadIdx.x), int(blockDim.x), shared}};                        \
    const Arena memory{launch.memory + blockIdx.x * launch.bytes, launch.bytes};         \
    const Arena fast{reinterpret_cast<char*>(shared + blockDim.x), launch.fast_bytes};   \
    for (Word day = launch.next_day + blockIdx.x; day < launch.days; day += gridDim.x) { \
      launch.kernel.run(team, day, memory, fast);                                        \
      team.sync();                                                                       \
    }                                                                                    \
  }
KERNELS(ENTRY)

#else

template <class Kernel>
Word fast_bytes(const Kernel& kernel) {
  if constexpr (requires { kernel.fast_bytes(); }) return kernel.fast_bytes();
  return 0;
}

// A thread that finds no memory takes no day, and the caller sees days left over.
template <class Kernel>
void work(Launch<Kernel>& launch) {
  const Word bytes = launch.kernel.template bytes<Lanes>(1);
  char* block = static_cast<char*>(__builtin_malloc(bytes + 64));
  if (!block) return;
  const Arena memory{block + (-reinterpret_cast<Word>(block) & 63), bytes};
  const Team team{{&launch.stop}};
  while (!team.stopped()) {
    const Word day = __atomic_fetch_add(&launch.next_day, 1, __ATOMIC_RELAXED);
    if (day >= launch.days) break;
    launch.kernel.run(team, day, memory, {nullptr, 0});
  }
  __builtin_free(block);
}

#if defined(_WIN32)
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

#define ENTRY(name, Kernel)                                              \
  EXPORT void name(Launch<Kernel>* launch) { work(*launch); }            \
  EXPORT Word name##_size() { return sizeof(Launch<Kernel>); }           \
  EXPORT Word name##_block_bytes(Launch<Kernel>* launch, Word members) { \
    return launch->kernel.bytes<double>(members);                        \
  }                                                                      \
  EXPORT Word name##_fast_bytes(Launch<Kernel>* launch) { return fast_bytes(launch->kernel); }
KERNELS(ENTRY)

EXPORT Word solver_state_size(const Shape* shape) { return state_size(*shape); }

#endif
