"""Run a guest for real under the counting translator, and record it. This runs in the worker."""

import os
import resource
import signal

from fsa.errors import RunError
from fsa.guest.cpu import RIP, Cpu
from fsa.guest.memory import Memory
from fsa.linux import cpuid
from fsa.linux.descriptors import move_beyond_guest
from fsa.linux.kernel import Kernel
from fsa.linux.launch import Ending, Launch
from fsa.native import host_flags
from fsa.replay import recording
from fsa.replay.container import WriteFailure
from fsa.replay.process import Channel
from fsa.replay.tape import Tape
from fsa.translate import runtime
from fsa.translate.runtime import context
from fsa.translate.translator import Translator

# A segment's end costs KVM an exit, and a job must be approached from the end before it. Segments start short
# so that short guests have some too.
SHORTEST_SEGMENT, LONGEST_SEGMENT = 250_000, 32_000_000
_LEAST_PROGRESS = 2048  # more than any block
# In sixteenths of a segment. The long waits are for outer loops, which come round seldom, and the last for a
# phase that began meanwhile.
_LANDMARK_WAITS = (1, 1, 4, 12, 1, 1)
_AVX512_WARNING = (
    "The guest uses AVX-512, which fsa's CPUID does not offer. It runs without KVM, masked accesses count as whole, "
    "and gathers and scatters are not traced. Build it for x86-64-v3."
)


class Recorder:
    """To the kernel, this is the `tape`."""

    def __init__(self, channel: Channel, launch: Launch, fd: int) -> None:
        self._channel, self._launch, self._fd = channel, launch, move_beyond_guest(fd)
        channel.fd = move_beyond_guest(channel.fd)
        self.descriptors = {self._fd, channel.fd}
        self._cpu, self._memory = Cpu(), Memory()
        runtime.install()
        self._claim_token = -1
        self._is_root = True
        self._tape: Tape | None = None
        self._start_tape()

    def _start_tape(self) -> None:
        context.position = 0
        self._translator = Translator(self._cpu, self._memory, is_tracing=False)
        self._tape = Tape(self._fd, self._cpu, self._memory, self._translator)

    def _drop_tape(self) -> None:
        if self._tape:
            self._tape.close()
        self._tape = None

    def detach(self) -> None:
        """In a forked child, which is not recorded."""
        self._is_root = False
        self._drop_tape()
        if self._claim_token < 0:
            self._channel.close()
            os.close(self._fd)
            self.descriptors.clear()

    def yield_to_descendant(self) -> None:
        """Leave the recording to whichever process claims it."""
        self._drop_tape()
        token, writer = os.pipe()
        os.write(writer, b"1")
        os.close(writer)
        self._claim_token = move_beyond_guest(token)
        self.descriptors.add(self._claim_token)

    def claim(self) -> bool:
        """Become the recorded process, unless another has. The guest's memory must be empty."""
        if self._claim_token < 0 or not os.read(self._claim_token, 1):
            return False
        self._start_tape()
        return True

    def run(self) -> None:
        kernel = Kernel(self._launch, self._cpu, self._memory, self)
        directory = os.path.abspath(self._launch.directory or ".")
        kernel.start()
        self._resume()
        while (ending := kernel.account.ending) is None:
            self._run_segment(kernel)
        if self._tape:
            summary = recording.summarize(kernel.account, self._launch.argv, directory, context.position)
            summary["host_features"] = cpuid.features()
            if self._translator.saw_avx512:
                summary["host_features"] += sorted(flag for flag in host_flags() if flag.startswith("avx512"))
                summary["warnings"].append(_AVX512_WARNING)
            self._tape.finish(summary, kernel.account.images)
            self._channel.send("recorded", None)
        if not self._is_root:
            _end_as(ending)

    def _resume(self) -> None:
        if self._tape:
            self._tape.resume()

    def _run_segment(self, kernel: Kernel) -> None:
        """Returns at the segment's end, the guest's end, or a change of tape."""
        tape, start = self._tape, context.position
        due = start + min(max(start // 16, SHORTEST_SEGMENT), LONGEST_SEGMENT)
        if tape is None:
            if self._run_until(kernel, due, 0) is None:
                return
        elif landmark := self._run_to_landmark(kernel, tape, due):
            tape.end_segment(*landmark)
            self._channel.progress(context.position)
        else:
            return
        kernel.tick(context.position)
        self._resume()

    def _run_to_landmark(self, kernel: Kernel, tape: Tape, due: int) -> tuple[int, int] | None:
        """Its address and hits, both 0 if the segment has to end without one."""
        start = context.position
        window = (min(due, max(kernel.deadline, start + SHORTEST_SEGMENT // 8)) - start) // 16
        if self._run_until(kernel, due - window, window) is None:
            return None
        tape.landmarks.start_watching()
        if self._run_until(kernel, due, 0) is None:
            return None
        for windows in _LANDMARK_WAITS:
            tape.landmarks.arm(context.position - start, only_recent=windows == 1)
            reason = self._run_until(
                kernel, min(context.position + windows * window, kernel.deadline + 4 * window), None
            )
            if reason is None:
                return None
            if reason == runtime.ARMED and (hits := tape.landmarks.hits(self._translator.exit_block_id())) is not None:
                return self._cpu.registers[RIP], hits
        return 0, 0

    def _run_until(self, kernel: Kernel, limit: int, lead: int | None) -> int | None:
        """Serve traps and faults until a stop near `limit`, or `lead` before the kernel's deadline.

        Returns the stop's reason, or None if the guest has ended or the tape has changed.
        """
        tape, translator, registers = self._tape, self._translator, self._cpu.registers
        least = context.position + _LEAST_PROGRESS
        while kernel.account.ending is None and tape is self._tape:
            reason = translator.run(max(least, limit if lead is None else min(limit, kernel.deadline - lead)))
            if reason == runtime.TRAP:
                instruction, is_volatile = translator.trap_instruction()
                if tape:
                    tape.trap(registers[RIP], len(instruction), is_volatile)
                kernel.trap(instruction, context.position)
            elif reason == runtime.FAULT:
                if tape:
                    tape.fault()
                kernel.fault(translator.fault, context.position)
            else:
                return reason
            self._resume()
        return None


def _end_as(ending: Ending) -> None:
    """A forked child's parent must see the guest's own fate."""
    if ending.signal:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if ending.signal != signal.SIGKILL:
            signal.signal(ending.signal, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [ending.signal])
        os.kill(os.getpid(), ending.signal)
    os._exit(ending.status)


def record_in_worker(channel: Channel, launch: Launch, fd: int, name: str) -> None:
    try:
        Recorder(channel, launch, fd).run()
    except WriteFailure as error:
        raise RunError(f"cannot write the recording {name}: {error}. Free some space, or record elsewhere.") from None
