import subprocess
import sys


def test_a_changed_callee_or_constant_in_another_file_is_recompiled(tmp_path, root):
    (tmp_path / "caller.py").write_text(
        "from callee import scale\nfrom constant import OFFSET\nfrom lsq_ros.support.jit import compiled\n"
        "@compiled\ndef run(x):\n    return scale(x) + OFFSET\n"
    )

    def run(factor, offset):
        (tmp_path / "constant.py").write_text(f"OFFSET = {offset}\n")
        (tmp_path / "callee.py").write_text(
            "from lsq_ros.support.jit import compiled_helper\n"
            f"@compiled_helper\ndef scale(x):\n    return {factor} * x\n"
        )
        script = f"import sys; sys.path.append({str(root)!r}); from caller import run\n"
        script += "print(run(1), len(run.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    assert [run(2, 0), run(2, 0), run(3, 0), run(3, 1)] == [["2", "0"], ["2", "1"], ["3", "0"], ["4", "0"]]
