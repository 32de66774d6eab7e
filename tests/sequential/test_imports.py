import subprocess
import sys

PAPERS = "paper probe network law protocol amplitude inference circuits design bounds irreps"


def test_a_simulation_loads_nothing_of_the_papers_protocol():
    program = """
import sys, jax, numpy as np
from jaxqse.sequential import Schedule, simulate
jax.eval_shape(lambda key: simulate(key, np.eye(2), Schedule(2, 2000)).states, jax.random.key(0))
print(*{name.split(".")[1] for name in sys.modules if name.startswith("jaxqse.")})
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    loaded = set(run.stdout.split())
    assert "sequential" in loaded
    assert loaded & set(PAPERS.split()) == set()
