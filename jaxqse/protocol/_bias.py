"""The bias of an expectation that is read off an estimate, and its removal.

With mean infidelity m, an estimate leaks m/(d−1) of its weight into each wrong direction. So

    E<ψ̂|O|ψ̂> = gain · <ψ|O|ψ> + leak · tr O,      leak = m/(d−1),  gain = 1 − d · leak.
"""

from typing import Any


def gain_and_leak(d: Any, infidelity: Any) -> tuple[Any, Any]:
    """The two factors of the formula above."""
    leak = infidelity / (d - 1)
    return 1 - leak * d, leak


def debias(raw: Any, total: Any, d: Any, infidelity: Any) -> Any:
    """An unbiased estimate of <ψ|O|ψ>, from raw = <ψ̂|O|ψ̂> and total = tr O."""
    gain, leak = gain_and_leak(d, infidelity)
    return (raw - leak * total) / gain
