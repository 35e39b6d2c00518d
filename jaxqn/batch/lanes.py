"""How many problems to keep in flight, from where the program will run and what each problem takes."""

import math
from typing import Any

import jax

from jaxqn.batch.grid import Grid, size_in_bytes
from jaxqn.batch.passes import Schedule
from jaxqn.batch.plan import Plan
from jaxqn.linalg import ceil_div
from jaxqn.programs import jaxprs, kernels
from jaxqn.step.interface import Problem
from jaxqn.step.tolerances import HANDFUL
from jaxqn.xla.hints import tuned

_CACHE = 2**20  # bytes that the lanes of one CPU core should stay within
_MOST_MAPPED = 128  # lanes, that share the launches of a solver which is mapped whole
_MOST_IN_LOCKSTEP = 32  # and that make the objective's products as fast as they get. More only crowd the cache
_LARGE_MATRIX = 32  # rows
LEAST_PASS = 1e4  # multiply-adds that a pass costs at the least
_BRIEF_PASS = 1e5  # multiply-adds, up to which a few passes take no more than some tens of launches
_WORTH_COPIES = 1024  # runs, which repay compiling a long objective at each of its calls
_WORTH_HOISTING = 0.02  # the share of a pass that may be spent on what is the same at every pass, to compile sooner
_WORTH_HOISTING_OFTEN = 0.2  # the same with several lanes, where what is hoisted is done again every few passes

# A data-centre GPU, roughly. The lanes follow the square root of these, so they need not be close.
_LAUNCHES = 1e-4  # seconds a pass
_ARITHMETIC = 1e13  # multiply-adds a second
_BANDWIDTH = 1e12  # bytes a second
_MEMORY = 4 * 2**30  # assumed where no device says
_TAIL = 3  # the passes that the last lane runs on for, over a problem's mean


def cpu_lanes(own: int, shared: int, state: int, intricate: bool = False, most: int = _MOST_MAPPED) -> int:
    """Return the lanes for one core, from the bytes of a problem's own data, shared data and state."""
    if own > max(shared, _CACHE // 32):  # one problem at a time keeps its data in cache
        return 8 if intricate and own + state <= _CACHE // 2 else 1
    # Shared data is read once a pass for all lanes. That is worth leaving the cache for, until they outweigh it.
    fit = max(_CACHE, shared) // (own + state)
    return 1 if fit < 4 or state > 4 * _CACHE else min(most, 2 ** int(math.log2(fit)))


def accelerator_lanes(jobs: int, lane: int, work: int, memory: int) -> int:
    """Return the lanes for `jobs` problems that take `lane` bytes, and `work` multiply-adds a pass.

    L lanes take (jobs / L + tail) · (launches + L · one lane's time), in units of a problem's mean passes.
    That is least at the root below. They may fill a quarter of the memory.
    """
    seconds = max(work / _ARITHMETIC, lane / _BANDWIDTH)
    return max(1, min(round(math.sqrt(jobs * _LAUNCHES / (_TAIL * seconds))), 2**16, memory // 4 // lane))


def _memory(device: Any) -> int:
    device = device or jax.local_devices()[0]
    return _MEMORY if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", _MEMORY)


def schedule(
    plan: Plan, grid: Grid, problem: Problem, jobs: int, on_cpu: bool, device: Any = None, fused: bool = False
) -> Schedule:
    """Lay out a queue of at least `jobs` runs. A program that is `fused` may hold kernels."""
    machine = plan.machine
    one = grid.example(problem)
    state = jax.eval_shape(machine.blank, one)
    own, shared = grid.footprint(problem)
    # A callback may not map. Nor does an adaptive loop gain on a CPU, where every lane would wait for the longest.
    lanes = plan.lanes or (1 if machine.objective.calls_out or on_cpu and not machine.objective.cost_is_known else None)
    objective = jax.make_jaxpr(machine.evaluate)(state, one).jaxpr
    if not on_cpu:
        lane = 2 * (own + size_in_bytes(state)) + jaxprs.intermediate_bytes(objective)  # a loop holds its state twice
        lanes = lanes or accelerator_lanes(jobs, lane, jaxprs.cost(objective), _memory(device))
        # A GPU reads a loop's predicate on the host, so it is tested only between runs of passes.
        return Schedule(min(lanes, jobs), stride=8)
    fused &= kernels.AVAILABLE and tuned()
    intricate = machine.intricate(one) and not fused
    fused &= kernels.is_small(state) and kernels.can_sum(state.current.x.size)
    products = machine.objective.products
    programs = [objective] if products is None else [objective, products]
    one_copy = (
        machine.objective.slow_to_compile and jobs < _WORTH_COPIES
    )  # only one lane outside a kernel can have that
    whole = fused and not one_copy and all(map(kernels.suits, programs))
    if lanes is None:
        # Lanes share the cost of launching kernels, and of reading shared data. One small kernel has neither.
        # A large factorization hides the first, and is done one lane at a time anyway.
        alone = whole or one_copy or shared <= _CACHE and jaxprs.largest_factorization(objective) >= _LARGE_MATRIX
        most = _MOST_IN_LOCKSTEP if fused else _MOST_MAPPED
        lanes = 1 if alone else cpu_lanes(own, shared, size_in_bytes(state), intricate, most)
        if plan.chain > 1:  # runs are few and long, so every wave of them should be full
            lanes = ceil_div(jobs, ceil_div(jobs, lanes))
    lanes = min(lanes, jobs)
    heavy = lanes > 1 and shared > own
    if not fused or lanes == 1 and not whole:
        return Schedule(lanes, kernel="solver" if fused else None, heavy=heavy)
    fixed = jaxprs.fixed_cost(objective, [True] * len(jax.tree.leaves(state))) / (LEAST_PASS + jaxprs.cost(objective))
    if lanes == 1:
        brief = (
            state.current.x.size <= HANDFUL
            and machine.objective.cost_is_known
            and jaxprs.cost(objective) <= _BRIEF_PASS
        )
        return Schedule(lanes, kernel="queue" if brief and jobs > 1 else "stage", hoists=fixed > _WORTH_HOISTING)
    return Schedule(lanes, kernel="solver", heavy=heavy, hoists=fixed > _WORTH_HOISTING_OFTEN)


def schedule_of_one(plan: Plan, problem: Problem, on_cpu: bool, device: Any, fused: bool) -> Schedule:
    """Lay out a single solve, whose end is tested after every pass."""
    grid = Grid((1,), ((False,),) * len(jax.tree.leaves(problem)))
    return schedule(plan=plan, grid=grid, problem=problem, jobs=1, on_cpu=on_cpu, device=device, fused=fused)._replace(
        stride=1
    )
