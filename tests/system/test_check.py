"""The checker, on real traces and on doctored ones."""

import gzip
import json

import pytest

import groundctl
from agent import InputError


@pytest.fixture(scope="module")
def saved(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "all.jsonl.gz"
    return path, small.json("verify", "--all-pairs", "--traces", path)


@pytest.fixture
def lines(saved):
    return [json.loads(line) for line in gzip.decompress(saved[0].read_bytes()).splitlines()]


@pytest.fixture
def victim(lines):
    return next(line for line in lines if (line.get("src"), line.get("dst")) == ([0, 8], [2, 6]))


def write(tmp_path, lines, **options):
    path = tmp_path / "doctored.jsonl"
    path.write_text("".join(json.dumps(line) + "\n" for line in lines), **options)
    return path


def test_a_saved_file_gets_the_live_verdict_with_nothing_running(saved, ground):
    path, live = saved
    checked = ground.json("check", path)
    assert checked.pop("latency_ms") == pytest.approx(live["latency_ms"], rel=0.03)
    assert checked == {key: value for key, value in live.items() if key != "latency_ms"}


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"path": [[0, 8], [0, 7], [0, 6], [1, 6], [2, 6]]}, "took 4 hops where 3 would do"),
        ({"path": [[0, 8], [4, 6], [3, 7], [2, 6]]}, "link that does not exist"),
        ({"path": [[0, 8], [4, 6], [2, 16], [2, 6]]}, "link that does not exist"),
        ({"path": [[0, 8], [2, 6]]}, "link that does not exist"),
        ({"path": [[0, 8], [4, 6], [3, 6], [3, 5]]}, "does not end at its destination"),
        ({"path": [[4, 7], [4, 6], [3, 6], [2, 6]]}, "does not start at its source"),
        ({"path": []}, "does not start at its source"),
        ({"payload_received": 1}, "payload was changed"),
        ({"outcome": "dropped", "reason": "queue_full"}, "dropped: queue_full"),
        ({"outcome": "lost", "path": []}, "lost"),
    ],
)
def test_one_wrong_trace_fails_the_run_and_is_shown(tmp_path, lines, victim, change, problem):
    victim.update(change)
    verdict = groundctl.check(write(tmp_path, lines))
    assert (verdict.ok, verdict.sent) == (False, 2450)
    assert verdict.hop_minimal == 2449 + ("payload_received" in change)
    (offender,) = verdict.offenders
    assert (offender.id, len(offender.path)) == (victim["id"], len(victim["path"]))
    assert problem in offender.problem


def test_a_duplicate_an_unknown_id_and_a_missing_packet(tmp_path, lines, victim, ground):
    doubled = groundctl.check(write(tmp_path, [*lines, victim]))
    assert (doubled.ok, doubled.duplicates, doubled.delivered) == (False, 1, 2450)
    invented = groundctl.check(write(tmp_path, [*lines, victim | {"id": 2450}]))
    assert (invented.ok, invented.unknown, invented.delivered) == (False, 1, 2450)
    lines.remove(victim)
    missing = ground.json("check", write(tmp_path, lines), status=1)
    assert (missing["ok"], missing["sent"], missing["lost"]) == (False, 2450, 1)


def test_sending_nothing_is_not_a_pass(tmp_path, lines):
    nothing = [lines[0] | {"packets": 0}, lines[-1] | {"sent": 0}]
    assert not groundctl.check(write(tmp_path, nothing)).ok


def test_a_file_cut_short_anywhere_is_refused(tmp_path, saved, lines, ground):
    whole, cut = write(tmp_path, lines).read_bytes(), tmp_path / "cut"
    at_a_line = whole[: whole.rindex(b"\n", 0, -1) + 1]
    for data in (at_a_line, whole[:-5], whole[:5000], saved[0].read_bytes()[:-4]):
        cut.write_bytes(data)
        assert "cut short" in ground.refusal("check", cut)


def test_bad_files_are_refused_by_their_cause(tmp_path, lines):
    for doctored, cause in [
        ([], "empty"),
        (lines[1:], "not a trace file"),
        ([lines[0] | {"format": 2}], "format '2' is unknown"),
        ([lines[0], lines[1] | {"path": "north"}], "line 2: .*path"),
        ([lines[0], lines[1] | {"src": [9, 9]}], "line 2: satellite 9,9"),
    ]:
        with pytest.raises(InputError, match=cause):
            groundctl.check(write(tmp_path, doctored))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_has_been_through_windows_still_opens(tmp_path, lines, encoding):
    lines.insert(5, {"kind": "remark", "text": "of a later release"})
    assert groundctl.check(write(tmp_path, lines, encoding=encoding, newline="\r\n")).ok
