"""Progress where nobody watches."""

import time

import pytest

from jaxspec.runtime import progress


@pytest.mark.parametrize("shown", [True, False])
def test_a_long_step_writes_whole_lines_to_a_log(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_A_LINE", 0.02)
    with progress.progress_bar("Sampling", shown) as bar:
        bar.reset(total=8)
        bar.update(3)
        time.sleep(0.2)
    time.sleep(0.05)
    log = capsys.readouterr().err
    assert ("Sampling: 3/8 [00:00<" in log) == log.endswith("\n") == shown
    time.sleep(0.1)
    assert "\r" not in log
    assert not capsys.readouterr().err
