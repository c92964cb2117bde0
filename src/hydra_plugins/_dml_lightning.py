"""Hydra takes sweepers and launchers only from `hydra_plugins`, so ours get their names here.

The underscore keeps Hydra from importing this in other applications. Our command registers them.
"""

from dml_lightning.app.sweeps import grid, search
from dml_lightning.app.sweeps.launchers import cpus, gpus, slurm


class GridSweeper(grid.GridSweeper): ...


class OptunaSweeper(search.OptunaSweeper): ...


class CpuLauncher(cpus.CpuLauncher): ...


class GpuLauncher(gpus.GpuLauncher): ...


class SlurmLauncher(slurm.SlurmLauncher): ...


PLUGINS: list[type] = [GridSweeper, OptunaSweeper, CpuLauncher, GpuLauncher, SlurmLauncher]
