"""What differs between versions of JAX in how a traced program is laid out."""

from jaxsens.jaxprs.program import Op


def scan_parts(op: Op) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    params = op.equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)
