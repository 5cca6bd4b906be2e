"""Redraws the figures of section 5 of the paper: `make paper`.

Li, Wang and Yang, "Monte Carlo gradient in optimization constrained by radiative transport
equation". The paper's reference is the upwind scheme; the figures add the refined one.
"""

import rtegrad
from rtegrad._model.arrays import lattice
from rtegrad._report.drawing import default_settings
from rtegrad._report.figures import draw_convergence, gradient_label, save_figure
from rtegrad._report.panels import Group, Panel, draw_curves, field_figure, new_figure
from rtegrad._report.text import duration
from rtegrad._results.folder import new_folder, write_arrays

GRADIENT = gradient_label("sigma")
NAMES = {"fvm": "FVM", "potd": "P-OTD", "pdto": "P-DTO"}


def panel(scenario, method, runs=1):
    result = rtegrad.gradient(scenario, method=method, runs=runs, progress=True)
    print(f"{scenario}, {method}, {runs} runs: {duration(result.seconds)}")
    title = NAMES[method] + (f", {runs} runs" if runs > 1 else "")
    return Panel(title, result.gradient, result.gradient_stderr)


def reference(scenario):
    result = rtegrad.compare(scenario, ["fvm"], progress=True)
    return Panel("reference", result.reference), result.bounds


def inverse_1d():
    exact, bounds = reference("inverse_1d")
    panels = [panel("inverse_1d", "fvm"), panel("inverse_1d", "potd"), exact]
    figure = new_figure("Inverse problem in 1D", 11, 4.2)
    left, right = figure.subplots(1, 2)
    draw_curves(left, bounds[0], Group(GRADIENT, panels, signed=True))
    draw_convergence(right, rtegrad.convergence("inverse_1d", progress=True))
    right.set_ylabel("relative error of the gradient")
    return figure, panels


def inverse_2d():
    exact, bounds = reference("inverse_2d")
    panels = [panel("inverse_2d", "fvm"), panel("inverse_2d", "potd", 100), exact]
    return field_figure("Inverse problem in 2D", bounds, [Group(GRADIENT, panels, True)]), panels


def indicators():
    figure = new_figure("The smoothed indicator functions", 10, 4.2)
    left, right = figure.subplots(1, 2)
    panels = []
    for name in ("control_1d", "control_2d"):
        problem = rtegrad.load(name)._problem
        grid = problem.grid.refined(5)
        points = lattice(grid.centres)
        weight = problem.experiments[0].objective.weight(points, 1 + 0 * points)  # at vx = 1
        panels.append(Panel(name, weight.reshape(grid.cells)))
    draw_curves(left, [-2, 2], Group("$I_E$", [Panel("", panels[0].values)]))
    image = right.imshow(panels[1].values.T, origin="lower", extent=(-1.5, 1.5, -1.5, 1.5))
    right.set(xlabel="$x$", ylabel="$y$")
    figure.colorbar(image, label="$I_E$")
    return figure, panels


def control_1d():
    exact, bounds = reference("control_1d")
    fvm, potd, pdto = (panel("control_1d", method) for method in NAMES)
    figure = new_figure("Control problem in 1D", 11, 4.2)
    for axes, sampled in zip(figure.subplots(1, 2, sharey=True), (potd, pdto), strict=True):
        draw_curves(axes, bounds[0], Group(GRADIENT, [fvm, sampled, exact], signed=True))
    return figure, [fvm, potd, pdto, exact]


def control_2d():
    exact, bounds = reference("control_2d")
    runs = {"potd": 100, "pdto": 300, "fvm": 1}
    panels = [*(panel("control_2d", *pair) for pair in runs.items()), exact]
    return field_figure("Control problem in 2D", bounds, [Group(GRADIENT, panels, True)]), panels


def main():
    folder = new_folder("outputs", "paper")
    for number, draw in enumerate((inverse_1d, inverse_2d, indicators, control_1d, control_2d), 1):
        stem = f"{number}_{draw.__name__}"
        with default_settings():
            figure, panels = draw()
            save_figure(figure, folder / f"{stem}.png")
        write_arrays(folder / f"{stem}.npz", {one.title: one.values for one in panels})
    print(f"Figures: {folder}")


if __name__ == "__main__":
    main()
