"""How accurate the simulated data are."""

from common import publish


def main() -> None:
    from anisobench.problems import get_problem, problem_names
    from anisobench.problems.simulation.simulated import Simulated

    rows = [
        (name, f"{drive.discretisation_error():.1e}")
        for name in problem_names()
        if isinstance(drive := get_problem(name).excitations, Simulated)
    ]
    text = (
        "The relative L2 distance between the gradients used and those on a mesh half as fine, for "
        "the worst excitation. It bounds the data's error if halving the mesh at least halves "
        "that; at the elements' full order the error is a seventh of it in 2D and a third in 3D."
    )
    publish("forward_error", "Error of the forward solver", text, ("Problem", "Distance"), rows)


if __name__ == "__main__":
    main()
