"""What the MATLAB export adds for a model in continuous time."""

from string import Template
from typing import Any

from ...models._continuous import ContinuousModel

_HELP = """\
% The model is continuous, and is integrated by Runge-Kutta steps. t has the time of each
% sample in seconds; left out, the samples are the model's own step apart.
"""

_STEPS = """\
steps = repmat(m.step, n, 1);
if nargin > 3 && n > 1
    steps = diff(double(t(:)));
    if numel(t) ~= n || ~all(steps > 0)
        error('lfrzoo:size', 't is not %d rising times; give one for each sample', n);
    end
    if any(m.delay) && any(abs(steps / m.step - 1) > 1e-3)
        error('lfrzoo:size', 'the delay counts samples of %g s; leave t out', m.step);
    end
    steps = steps([1:end, end]);
end
count = ceil(max(steps) / m.max_step * (1 - 1e-6));
"""

_ADVANCE = """\
    v = [u(k, :), d(k, :)];
    change = m.linear_hold * ([u(min(k + 1, n), :), d(min(k + 1, n), :)] - v) / count;
    h = steps(k) / count;
    for j = 1:count
        k1 = rates(m, xk, v + (j - 1) * change);
        k2 = rates(m, xk + h / 2 * k1, v + (j - 0.5) * change);
        k3 = rates(m, xk + h / 2 * k2, v + (j - 0.5) * change);
        k4 = rates(m, xk + h * k3, v + j * change);
        xk = xk + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4);
    end"""

_RATES = Template("""
function dx = rates(m, xk, v)
    k = 1;
    u = v(1, 1:m.nu);
    d = v(1, m.nu + 1:end);
    du = u.' - m.u_op;
    iw = 1:m.nw;
    iu = m.nw + (1:m.nu);
${close_loop}
    dx = m.M0.A * xk + m.M0.B * [w; du];
end
""")


def flow_numbers(flow: Any) -> dict[str, Any]:
    step = flow.ts or flow.time_unit
    if not isinstance(flow, ContinuousModel):
        return {"step": step, "max_step": step / flow.substeps, "linear_hold": 0}
    longest = flow.max_step or step / flow._substeps(step)
    return {"step": step, "max_step": longest, "linear_hold": int(flow.hold == "linear")}


def flow_code(close_loop: str) -> dict[str, str]:
    rates = _RATES.substitute(close_loop=close_loop)
    return {"times": ", t", "help": _HELP, "steps": _STEPS, "advance": _ADVANCE, "rates": rates}
