"""Solves that the host drives, outside any JAX transformation.

The compiled program takes a budget of passes, and returns where it got to. Between those slices Python
sees Ctrl-C, draws the progress bar and calls back. On a CPU there is one queue a core, since XLA
leaves the other cores idle on loops of small operations.
"""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn._settings import jax_setting
from jaxqn.batch import blas, common, lanes, padding
from jaxqn.batch.cores import cores, together
from jaxqn.batch.grid import Grid, Shard, deal
from jaxqn.batch.place import Place, on_host
from jaxqn.batch.plan import Plan
from jaxqn.batch.progress import QuietBar
from jaxqn.batch.queue import Carry, Queue
from jaxqn.linalg import ceil_div
from jaxqn.methods.base import Model
from jaxqn.programs.cache import cached
from jaxqn.programs.compilation import compiled
from jaxqn.step.interface import HELD, UNFINISHED, Outcome, Problem
from jaxqn.step.status import Status
from jaxqn.xla.hints import Packing

_HARD_AT_ONCE = 2048  # problems
_SLICE = 0.15  # seconds
_LONGEST_SLICE = 0.7  # that Ctrl-C may have to wait
_AMORTIZED = 5e7  # bytes of temporaries for each second of a slice. They are filled about twenty times as fast
_GROWTH = 16  # the most, from one slice's budget to the next
_ANY_BUDGET = 2**30  # evaluations, which an int32 can count down from
_SLOW = 2e8  # multiply-adds a second, to size the first slice by


def _slice_seconds(run: Any) -> float:
    """Return how long a program's slices are to be. Each gets its temporaries afresh, which tall data makes slow."""
    memory = run.memory_analysis()
    temporaries = 0 if memory is None else memory.temp_size_in_bytes
    return min(max(_SLICE, temporaries / _AMORTIZED), _LONGEST_SLICE)


class _Compiled(NamedTuple):
    run: Callable[..., Any]
    carry: Any  # its shapes
    first: int  # the budget of the first slice
    seconds: float  # that the later ones aim at
    libraries: Any = None  # whose threads would compete with the queues

    def slices(self, place: Place, *args: Any, most: int = _ANY_BUDGET, carry: Any = None) -> Iterator[Any]:
        """Run slices without end, from any `carry` given. The caller must wait for each, so that it is timed."""
        carry = place.zeros(self.carry) if carry is None else carry
        budget = min(most, self.first)
        while True:
            began = time.perf_counter()
            # A rejected trial may leave NaN in the carry, and what comes from the host here is not the user's.
            with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
                carry, seen = self.run(carry, *args, np.int32(budget))
            yield carry, seen
            taken = time.perf_counter() - began + 1e-6
            budget = min(most, math.ceil(budget * min(_GROWTH, self.seconds / taken)))


def _signature(inputs: Any) -> tuple[Any, ...]:
    """Return all that a compiled program needs to be the same in its inputs."""
    leaves, tree = jax.tree.flatten(inputs)
    return tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), jax_setting("jax_enable_x64")


def _key(plan: Plan, place: Place, problem: Problem) -> tuple[Any, ...]:
    return dataclasses.replace(plan, progress=False, listener=None), place, _signature(problem)


def _compiled(objective: Any, place: Place, make: Callable[[bool], Any], args: tuple[Any, ...], **options: bool) -> Any:
    return compiled(make, args, place.on_cpu, kept_for=place if objective.self_contained else None, **options)


def call(
    function: Callable[..., Any],
    inputs: tuple[Any, ...],
    objective: Any,
    place: Place,
    key: Any,
    version: Any = None,
    **options: bool,
) -> Any:
    """Call a function of an objective. Its program is kept as a solver's is, under a `key` and a `version`."""

    def program(_: None, *inputs: Any) -> Any:
        return function(*inputs)

    args = None, *place.put(inputs)
    build = functools.partial(_compiled, objective, place, lambda _: program, args, **options)
    return cached((key, place, _signature(inputs)), build, version=version)(*args)


def _first_budget(plan: Plan, state: Any, width: int) -> int:
    work = plan.machine.objective.cost + sum(leaf.size for leaf in jax.tree.leaves(state))
    return math.ceil(_SLICE * _SLOW / (lanes.LEAST_PASS + width * work)) if plan.machine.objective.cost_is_known else 1


def _with_common(plan: Plan, place: Place, grid: Grid, problem: Problem, size: int) -> tuple[Grid, Problem]:
    """Measure what so many problems have in common, and give it to them."""
    measure = functools.partial(common.measure, plan.machine, grid)
    key = common.measure, plan.machine, grid
    shared = call(measure, (problem, np.int32(size)), plan.machine.objective, place, key, hoists=False)
    return common.attached(grid, problem, shared)


def _compile_one(plan: Plan, place: Place, problem: Problem) -> _Compiled:
    """Compile a slice of one solve. Its state travels packed, but for the model, which is the result's too."""
    machine = plan.machine
    blank = jax.eval_shape(machine.blank, problem)
    packing = Packing(blank._replace(model=None), widest=len(jax.tree.leaves(blank)))

    def packed(state: Any) -> tuple[Any, Model]:
        return packing.pack(state._replace(model=None)), state.model

    first = lanes.schedule_of_one(plan, problem, place.on_cpu, place.device, fused=place.on_cpu)

    def make(fused: bool) -> Callable[..., Any]:
        schedule = first if fused else first._replace(kernel=None)

        def begin(carry: tuple[Any, Model], problem: Problem) -> Any:
            rest, model = carry
            state = packing.unpack(rest)._replace(model=model)
            return machine.load(state, problem, state.nfev == 0)

        def end(state: Any) -> tuple[Any, tuple[Outcome, Array]]:
            return packed(state), (machine.outcome(state)._replace(model=None), state.current.grad_max)

        def solve(carry: tuple[Any, Model], problem: Problem, budget: Array) -> tuple[Any, tuple[Outcome, Array]]:
            state = schedule.stage(begin)(carry, problem)
            return schedule.stage(end)(schedule.solve_one(machine, problem, state, budget))

        return solve

    carry = jax.eval_shape(packed, blank)
    run = _compiled(machine.objective, place, make, (carry, *place.put((problem, np.int32(0)))), hoists=first.hoists)
    return _Compiled(run, carry, _first_budget(plan, blank, 1), _slice_seconds(run))


def _quicker(plan: Plan) -> Plan | None:
    """Return the plan to try first, if a problem that it leaves unfinished can be solved again unnoticed."""
    machine = plan.machine.quicker()
    if machine is None or plan.listener is not None or plan.chain > 1 or machine.objective.effectful:
        return None
    return dataclasses.replace(plan, machine=machine)


def solve_one(plan: Plan, place: Place, problem: Problem) -> Outcome:
    """Solve one problem."""
    problem = place.put(problem, but_small=True)
    if (quicker := _quicker(plan)) is not None:
        outcome = solve_one(quicker, place, problem)
        if _read(outcome.status) != UNFINISHED:
            return outcome
    if common.is_wanted(plan.machine, Grid((), ()), problem):
        _, problem = _with_common(plan, place, Grid((), ()), problem, 1)
    program = cached(_key(plan, place, problem), lambda: _compile_one(plan, place, problem))
    listener = plan.listener
    steps = 0
    slices = program.slices(place, problem, most=1 if listener and listener.every_step else _ANY_BUDGET)
    while True:
        (_, model), (outcome, grad_max) = next(slices)
        running = _read(outcome.status) == Status.RUNNING
        if listener is not None:
            stepped = _read(outcome.nit) > steps
            steps = _read(outcome.nit)
            if listener.hear(outcome, stepped, grad_max) and running:
                outcome = outcome._replace(status=place.put(np.int32(Status.STOPPED)))
                running = False
        if not running:
            return outcome._replace(model=plan.machine.kept(model))


def _read(count: Array) -> int:
    with jax.transfer_guard("allow"):
        return int(count)


def _compile_queue(
    plan: Plan, place: Place, grid: Grid, problem: Problem, shard: Shard, least: int, queues: int
) -> _Compiled:
    runs = ceil_div(grid.size, plan.chain)
    fewest = ceil_div(least, plan.chain)
    # Batches of nearby sizes share this program. An idle lane costs a CPU its time, and an accelerator next to none.
    capacity = ceil_div(runs, queues) * plan.chain
    jobs = ceil_div(fewest, queues) if place.on_cpu else runs

    schedule = lanes.schedule(
        plan=plan, grid=grid, problem=problem, jobs=jobs, on_cpu=place.on_cpu, device=place.device, fused=place.on_cpu
    )
    first = Queue(plan.machine, grid, capacity, plan.chain, schedule)

    def make(fused: bool) -> Callable[..., Any]:
        queue = first if fused else dataclasses.replace(first, schedule=schedule._replace(kernel=None))

        def solve_batch(carry: Carry, problem: Problem, shard: Shard, budget: Array) -> tuple[Carry, None]:
            return queue.advance(carry, problem, shard, budget), None

        return solve_batch

    carry = jax.eval_shape(first.empty, problem)
    args = carry, problem, shard, place.put(np.int32(0))
    run = _compiled(plan.machine.objective, place, make, args, heavy=schedule.heavy, hoists=schedule.hoists)
    libraries = blas.libraries_of(run) if queues > 1 else None
    budget = _first_budget(plan, carry.lanes.states, first.schedule.lanes)
    return _Compiled(run, carry, budget, _slice_seconds(run), libraries)


def _pad(place: Place, grid: Grid, problem: Problem, rows: int) -> tuple[Grid, Problem, int]:
    """Pad a batch to so many rows. Also returns the least size that shares the padded shapes."""
    leaves, tree = jax.tree.flatten(problem)
    batched = [varies for (varies,) in grid.axes]
    if not place.on_cpu and any(v and padding.is_large(leaf, rows) for leaf, v in zip(leaves, batched, strict=True)):
        return grid, problem, grid.size  # an accelerator has no views
    leaves = [padding.padded(leaf, rows) if v else leaf for leaf, v in zip(leaves, batched, strict=True)]
    return Grid((rows,), grid.axes), jax.tree.unflatten(tree, leaves), rows // 2 + 1


def solve_many(plan: Plan, place: Place, grid: Grid, problem: Problem) -> Outcome:
    """Solve a batch. The machine for hard problems is compiled only if the quicker one leaves any unfinished."""
    rows = padding.capacity(grid.size)
    outcome = _on_every_core(_quicker(plan) or plan, place, grid, problem, rows)
    unfinished = np.flatnonzero(outcome.status == UNFINISHED)
    rows = min(rows, _HARD_AT_ONCE)  # one size, so that one program serves however many there are
    for first in range(0, len(unfinished), rows):
        numbers = unfinished[first : first + rows]
        part = _on_every_core(
            dataclasses.replace(plan, progress=False),
            place,
            Grid((len(numbers),), grid.axes),
            _chosen(grid, problem, numbers),
            rows,
        )
        outcome = jax.tree.map(functools.partial(_with_rows, numbers), outcome, part)
    return place.put(outcome)


def _chosen(grid: Grid, problem: Problem, numbers: np.ndarray) -> Problem:
    """Return some problems of a batch."""
    leaves, tree = jax.tree.flatten(problem)
    return jax.tree.unflatten(
        tree, [on_host(leaf)[numbers] if varies else leaf for leaf, (varies,) in zip(leaves, grid.axes, strict=True)]
    )


def _with_rows(numbers: np.ndarray, whole: Any, part: Any) -> Any:
    if isinstance(whole, jax.Array):  # random keys have no form on the host
        return whole.at[numbers].set(part)
    whole[numbers] = part
    return whole


def _in_turn(plan: Plan, grid: Grid, problem: Problem) -> list[Plan]:
    """Return the plans that work on a batch. A briefer one comes first, if it is likely to be all that is needed."""
    briefer = plan.machine.briefer(problem)
    if briefer is None or problem.shared is None or plan.machine.objective.effectful:
        return [plan]
    likely = common.differ_in_data_alone(grid, problem) and _read(problem.shared.usable)
    return [dataclasses.replace(plan, machine=briefer), plan] if likely else [plan]


@dataclasses.dataclass
class _Hand:
    """The problems that one core has been dealt, and how far its queue has got."""

    shard: Shard
    numbers: np.ndarray
    carry: Any = None
    finished: int = 0

    def work(
        self, program: _Compiled, place: Place, problem: Problem, report: Callable[[int], None], stop: threading.Event
    ) -> None:
        """Run slices until all are solved. If a lane is held, every core stops, to go on with the next program."""
        for carry, _ in program.slices(place, problem, self.shard, carry=self.carry):
            finished, statuses = jax.device_get((carry.finished, carry.statuses))
            report(int(finished) - self.finished)
            self.finished = int(finished)
            self.carry = carry
            if (held := statuses == HELD).any():
                self.carry = carry.with_statuses(np.where(held, np.int32(Status.RUNNING), statuses))
                stop.set()
            if self.finished == len(self.numbers) or stop.is_set():
                return


def _on_every_core(plan: Plan, place: Place, grid: Grid, problem: Problem, rows: int) -> Outcome:
    """Deal the problems out to the cores, and put the results back in order, on the host."""
    size = grid.size
    sharing = common.is_wanted(plan.machine, grid, problem)
    grid, problem, least = _pad(place, grid, problem, rows)
    # Other people's code may itself wait for XLA's threads, so it gets only one of them.
    threaded = place.on_cpu and not plan.machine.objective.calls_out
    queues = min(cores(), ceil_div(grid.size, plan.chain)) if threaded else 1
    shards, numbers = deal(size, plan.chain, queues)
    problem, shards = place.put((problem, shards))
    if sharing:
        grid, problem = _with_common(plan, place, grid, problem, size)
    hands = list(map(_Hand, shards, numbers))
    wide = jax_setting("jax_enable_x64")
    drawing = threading.Lock()

    def report(finished: int) -> None:
        with drawing:
            bar.update(finished)

    def work(program: _Compiled, hand: _Hand, stop: threading.Event) -> None:
        with jax.enable_x64(wide):  # JAX's context managers do not reach other threads
            hand.work(program, place, problem, report, stop)

    with QuietBar(total=size, unit="problem", disable=not plan.progress) as bar:
        for each in _in_turn(plan, grid, problem):
            build = functools.partial(_compile_queue, each, place, grid, problem, shards[0], least, queues)
            program = cached((*_key(each, place, problem), grid, least, queues), build)
            bar.unpause()  # so that its rate leaves out the compiling
            with blas.single_threaded(program.libraries):
                together([functools.partial(work, program, hand) for hand in hands])
            if sum(hand.finished for hand in hands) == size:
                break

    def merge(*parts: Array) -> Any:
        if jax.dtypes.issubdtype(parts[0].dtype, jax.dtypes.extended):
            return jax.random.wrap_key_data(merge(*map(jax.random.key_data, parts)), impl=jax.random.key_impl(parts[0]))
        out = np.empty((size, *parts[0].shape[1:]), parts[0].dtype)
        for hand, part in zip(hands, parts, strict=True):
            out[hand.numbers] = jax.device_get(part)[: len(hand.numbers)]
        return out

    return jax.tree.map(merge, *(hand.carry.outcomes for hand in hands))
