"""Replays, switches between back ends, and recordings that are damaged or cannot be written."""

import json
import os
import random
import resource
import subprocess
import sys

import pytest
from core_support import GUESTS, DigestSink, build, job, recorded
from hypothesis import given, settings
from hypothesis import strategies as st

from fsa.errors import FsaError, InputError
from fsa.guest.ranges import RangeSet
from fsa.linux.launch import Launch
from fsa.native import host_flags
from fsa.replay.container import HEADER, FrameReader, FrameWriter
from fsa.replay.record import record
from fsa.replay.recording import Recording
from fsa.replay.verify import replay
from fsa.sampling.pool import run_jobs


@pytest.mark.skipif("avx2" not in host_flags(), reason="the host has no AVX2")
def test_live_state_survives_300_switches(each_backend):
    recording = recorded("live_state")
    assert recording.ending.status == subprocess.run([build("live_state")]).returncode == 0
    replayed = replay(recording, each_backend, switches=300)
    assert (replayed.switches, replayed.warnings) == (300, [])
    assert replayed.digests == replay(recording, "translate").digests > 50
    assert (replayed.fast_forward.kvm_instructions > 1_000_000) == (each_backend == "kvm")


def test_only_padding_that_never_runs_is_a_hole():
    recording = recorded("live_state")
    holes = {site.hole for sites in recording.tables().sites for site in sites}
    assert holes == {0, len(b"\x0f\x05") + len(b"\xeb\x05")}


def test_dense_system_calls_stay_under_kvm(needs_kvm):
    recording = recorded("churn", "30", "20000")
    replayed = replay(recording, "kvm")
    assert replayed.warnings == [] and replayed.digests > 20_000
    assert sum(segment.exits for segment in recording.tables().segments) < 200
    assert replayed.fast_forward.translated_instructions < 500_000


def test_replays_see_the_memory_that_the_guest_saw(each_backend, tmp_path, monkeypatch):
    recording = record(Launch((build("remap"),), {}, stdout=str(tmp_path / "sum")), tmp_path / "remap.fsarec")
    assert (tmp_path / "sum").read_bytes() == subprocess.run([build("remap")], capture_output=True, check=True).stdout
    assert not recording.has_faults
    assert replay(recording, each_backend).warnings == []
    # A child checks digests too, so a stale snapshot fails.
    monkeypatch.setenv("FSA_SNAPSHOT", "copy")
    jobs = [job(start, start + 100) for start in range(200_000, recording.instructions - 100, 230_000)]
    run = run_jobs(recording, jobs, [DigestSink], each_backend, 2)
    assert run.warnings == [] and len(set(run.results)) == len(jobs) > 10


@pytest.mark.parametrize("variables", [0, 20, 60, 100])
def test_kvm_runs_most_of_bzip2(needs_kvm, tmp_path, variables):
    """The environment shifts the segments against bzip2's phases, and a change of phase must not cost a landmark."""
    pick = random.Random(1).choice
    words = [bytes(pick(range(97, 123)) for _ in range(7)) for _ in range(3000)]
    (tmp_path / "input").write_bytes(b" ".join(pick(words) for _ in range(300_000)))
    environment = {"PATH": os.environ["PATH"], **{f"V{index}": "x" * index for index in range(variables)}}
    launch = Launch(("bzip2", "-9", "-c", str(tmp_path / "input")), environment, stdout=str(tmp_path / "output"))
    recording = record(launch, tmp_path / "bzip2.fsarec")
    assert (tmp_path / "output").read_bytes() == subprocess.run(launch.argv, capture_output=True).stdout
    replayed = replay(recording, "kvm")
    assert replayed.warnings == []
    assert replayed.fast_forward.kvm_instructions >= 0.9 * recording.instructions


def test_divergence_under_kvm_is_reported_and_redone(needs_kvm):
    recording = recorded("reads_own_code")
    replayed = replay(recording, "kvm")
    assert replayed.fast_forward == ("translate", 0, recording.instructions)
    assert "Under KVM the replay left the recording" in replayed.warnings[0]


def test_without_kvm(monkeypatch, tmp_path):
    monkeypatch.setenv("FSA_KVM_DEVICE", str(tmp_path / "absent"))
    replayed = replay(recorded("branches"))
    assert replayed.fast_forward.backend == "translate"
    assert len(replayed.warnings) == 1 and "KVM is not usable here" in replayed.warnings[0]
    with pytest.raises(InputError, match="use --backend translate"):
        replay(recorded("branches"), "kvm")


def read_everything(path):
    recording = Recording.open(path)
    reader, offset = FrameReader(path), HEADER.size
    while offset < reader.end:
        offset = reader.frame(offset)[1]
    return recording.tables(), recording.blocks(), recording.images()


def test_any_damage_to_the_file_is_noticed(tmp_path):
    whole, path, rng = recorded("branches").path.read_bytes(), tmp_path / "damaged.fsarec", random.Random(1)
    identity = range(len(whole) - 40, len(whole) - 8)  # only names the recording
    for trial in range(600):
        data, at = bytearray(whole), rng.choice([at for at in range(len(whole)) if at not in identity])
        if trial % 3 == 0:
            data[at] ^= 1 << rng.randrange(8)
        elif trial % 3 == 1:
            del data[at:]
        else:
            data[at:at] = rng.randbytes(rng.randrange(1, 40))
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"damaged\.fsarec"):
            read_everything(path)


def rewrite(source, path, change):
    """Copy a recording with valid checksums, passing each frame's content through `change(name, content)`."""
    reader, summary = FrameReader(source.path), dict(source.summary)
    with open(path, "wb") as file:
        writer, offset = FrameWriter(file.fileno()), HEADER.size
        while offset < summary["sections"]["segments"][0]:
            content, offset = reader.frame(offset)
            writer.frame(change("events", content))
        summary["sections"] = {
            name: writer.section(change(name, reader.section(*span))) for name, span in summary["sections"].items()
        }
        summary["blocks_identity"] = os.urandom(8).hex()
        writer.finish(change("summary", json.dumps(summary).encode()))


@pytest.mark.parametrize("part", ["events", "segments", "sites", "blocks", "summary"])
def test_damage_behind_valid_checksums_is_an_error_or_harmless(part, tmp_path):
    source, rng, refusals = recorded("strings"), random.Random(part), 0

    def change(name, content):
        data = bytearray(content)
        used = [at for at in range(len(data)) if data[at]]
        for at in rng.sample(used, min(len(used), 3)) if name == part else ():
            data[at] = rng.randrange(256)
        return bytes(data[: len(data) - rng.choice([0, 0, 3])]) if name == part else content

    for _ in range(int(os.environ.get("FSA_FUZZ_TRIALS", 5))):
        rewrite(source, tmp_path / "forged.fsarec", change)
        try:
            replayed = replay(Recording.open(tmp_path / "forged.fsarec"))
        except FsaError as error:
            assert "Traceback" not in str(error)
            refusals += 1
        else:
            assert sum(replayed.fast_forward[1:]) == source.instructions
    assert refusals


def test_a_stored_recording_of_format_1_replays(each_backend):
    """It is guests/live_state.S. Never record it again: users' files of this format must go on replaying."""
    recording = Recording.open(GUESTS.parent / "format-1.fsarec")
    if missing := recording.missing_features():
        pytest.skip(f"the host lacks {missing}")
    replayed = replay(recording, each_backend, switches=20)
    assert (replayed.warnings, replayed.switches, sum(replayed.fast_forward[1:])) == ([], 20, 16521586)
    assert (replayed.fast_forward.kvm_instructions > 0) == (each_backend == "kvm")


def test_a_newer_format_is_refused_by_name(tmp_path):
    data = bytearray(recorded("branches").path.read_bytes())
    data[8] = 2
    (tmp_path / "new.fsarec").write_bytes(data)
    with pytest.raises(InputError, match=r"recording format 2.*Upgrade fsa"):
        Recording.open(tmp_path / "new.fsarec")


def test_a_full_disk_leaves_no_file(tmp_path):
    recorded("churn", "1")  # builds the native code, which the limit would stop too

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    command = [sys.executable, "-m", "fsa", "record", "-o", tmp_path / "full.fsarec", build("churn"), "1"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 1
    assert "cannot write the recording" in done.stderr and "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == []


def peak_mebibytes(tmp_path, *arguments):
    script = (
        "import resource, sys; from fsa.linux.launch import Launch; from fsa.replay.record import record; "
        "from fsa.replay.verify import replay; replay(record(Launch(tuple(sys.argv[2:])), sys.argv[1])); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", script, tmp_path / "long.fsarec", build("churn"), *arguments]
    return int(subprocess.run(command, capture_output=True, check=True).stdout) / 1024


def test_memory_does_not_grow_with_length_or_system_calls(tmp_path):
    recorded("churn", "1")  # the compiler's memory must not count
    usual = peak_mebibytes(tmp_path, "300")
    assert peak_mebibytes(tmp_path, "3000", "1000000") < usual + 8


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 30), st.integers(0, 30))))
def test_range_sets_agree_with_plain_sets(changes):
    ranges, plain = RangeSet(), set()
    for adds, start, end in changes:
        inside = {at for low, high in ranges.within(start, end) for at in range(low, high)}
        outside = {at for low, high in ranges.missing(start, end) for at in range(low, high)}
        assert (inside, outside) == (plain & set(range(start, end)), set(range(start, end)) - plain)
        (ranges.add if adds else ranges.remove)(start, end)
        plain = plain | set(range(start, end)) if adds else plain - set(range(start, end))
    assert [at for low, high in ranges.ranges() for at in range(low, high)] == sorted(plain)
