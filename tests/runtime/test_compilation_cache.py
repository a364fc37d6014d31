import os
import subprocess
import sys

from tests.processes import fresh_python
from wx_jax.runtime import compilation_cache

_COMPILE = "import jax, wx_jax; wx_jax.configure(); print(jax.jit(lambda x: x * 2 + 1)(3.0))"


def test_an_entry_cut_short_is_written_again(tmp_path):
    def run():
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", _COMPILE]
        return subprocess.run(command, env=env, capture_output=True, text=True, check=True)

    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    cut = entry.stat().st_size // 2
    os.truncate(entry, cut)
    again = run()
    assert again.stdout == "7.0\n"
    assert "compilation cache" not in again.stderr
    written = entry.stat()
    assert written.st_size > cut
    compilation_cache.heal(tmp_path)
    assert entry.stat().st_mtime_ns == written.st_mtime_ns


def test_the_entries_used_longest_ago_go_first(tmp_path):
    for name, read, written in [("old", 1, 1), ("read", 9, 2), ("middle", 3, 3), ("new", 8, 8)]:
        entry = tmp_path / f"{name}-cache"
        entry.write_bytes(b"x" * 10)
        os.utime(entry, (read, written))
    (tmp_path / "notes.txt").write_bytes(b"x" * 100)
    compilation_cache.trim(tmp_path, max_bytes=25)
    assert {path.name for path in tmp_path.iterdir()} == {"read-cache", "new-cache", "notes.txt"}


def test_an_absent_folder_is_left_absent(tmp_path):
    compilation_cache.heal(tmp_path / "absent")
    compilation_cache.trim(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


def test_a_kept_program_is_used_in_silence_and_jax_still_logs(tmp_path):
    """Cron mails whatever comes on stderr."""
    listen = "import jax, logging; jax.monitoring.register_event_listener(print); "
    program = f"{listen}{_COMPILE}; logging.getLogger('jax').warning('heard')"
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    _, again = (fresh_python("-c", program, env=env) for _ in range(2))
    assert "cache_hits" in again.stdout
    assert again.stderr == "heard\n"
