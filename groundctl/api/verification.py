"""Runs a workload, and streams what comes back to the verifier and the trace file."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack, aclosing, nullcontext
from dataclasses import dataclass, replace
from time import monotonic, monotonic_ns

from groundctl.api.workload import Workload
from groundctl.fleet.launcher import OnProgress
from groundctl.model.traces import Traces
from groundctl.traffic.exchange import Exchange
from groundctl.traffic.flow import Flow
from groundctl.verify.trace_format import FORMAT, Heading
from groundctl.verify.trace_writer import TraceWriter
from groundctl.verify.verdict import Verdict
from groundctl.verify.verifier import Evidence, Finish, Verifier


@dataclass
class Story:
    """What a scenario adds: work to do beside each policy's traffic, and words for the report."""

    title: str | None = None
    beside: Callable[[str], AbstractAsyncContextManager[object]] = nullcontext
    notes: Callable[[], dict[str, str]] = dict
    marks: Sequence[tuple[float, str]] = ()


async def evidence_of(
    exchange: Exchange, workload: Workload, story: Story | None = None
) -> AsyncGenerator[Evidence, None]:
    """Send the same packets under each policy in turn, with ids that run on."""
    packets, session = workload.pattern.packets, exchange.session
    with session.watching_faults() as news:
        for turn, sending in enumerate(workload.sendings):
            async with (story or Story()).beside(sending.policy):
                flow, began = Flow(exchange, workload.pattern, sending), monotonic()
                async with aclosing(flow.run()) as endings:
                    async for ended in endings:
                        while news:
                            yield news.popleft()
                        yield replace(ended, id=ended.id + turn * packets)  # type: ignore[arg-type]
                seconds = monotonic() - began
            await session.catch_up()
            while news:
                yield news.popleft()
            yield Finish(sending.policy, seconds, flow.sent, packets - flow.sent)


async def verify(
    exchange: Exchange, workload: Workload, progress: OnProgress | None, story: Story | None = None
) -> Verdict:
    story = story or Story()
    shell = exchange.session.info.constants.constellation
    policies = [sending.policy for sending in workload.sendings]
    verifier = Verifier(shell, policies, survey=workload.report is not None)
    sinks: list[Callable[[Evidence], None]] = [verifier.add]
    ended, packets = 0, workload.pattern.packets
    first = workload.sendings[0]
    heading = Heading(FORMAT, str(shell), policies, packets, first.seed, first.size)
    with ExitStack() as files:
        if workload.traces is not None:
            writer = TraceWriter(workload.traces, shell, heading, monotonic_ns())
            sinks.append(files.enter_context(writer).add)
        async with aclosing(evidence_of(exchange, workload, story)) as stream:
            async for evidence in stream:
                for sink in sinks:
                    sink(evidence)
                if progress and isinstance(evidence, Traces):
                    ended += len(evidence)
                    progress("packets", ended, packets * len(policies))
    if workload.report is not None:
        from groundctl.verify.report import write_report  # slow to import

        words = story.title or f"{', '.join(policies)} on {shell}", story.notes(), story.marks
        await asyncio.to_thread(write_report, workload.report, verifier, heading, *words)
    return verifier.verdict()
