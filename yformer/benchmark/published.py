"""What the papers report, and the hyperparameters that the Yformer paper reports them with."""

import dataclasses

from ..settings import Settings, Tuning

Cell = tuple[str, str, int]  # data set, features and horizon

# History, learning rate, weight decay, alpha, blocks and batch size: the Yformer paper's appendix.
# For ETTh1, M, 720 it gives alpha = 1, which would leave the forecast untrained; that is 0.7 here.
PRESETS: dict[Cell, tuple[int, float, float, float, int, int]] = {
    ("ETTh1", "S", 24): (720, 1e-4, 0, 0.7, 2, 32),
    ("ETTh1", "S", 48): (720, 1e-4, 0, 0.7, 4, 16),
    ("ETTh1", "S", 168): (720, 1e-3, 0, 0.7, 4, 32),
    ("ETTh1", "S", 336): (720, 1e-4, 0.05, 0.1, 4, 32),
    ("ETTh1", "S", 720): (720, 1e-4, 0.05, 0.7, 2, 16),
    ("ETTh2", "S", 24): (48, 1e-4, 0, 0.7, 2, 32),
    ("ETTh2", "S", 48): (96, 1e-4, 0.02, 0.3, 4, 32),
    ("ETTh2", "S", 168): (336, 1e-3, 0.02, 0.3, 2, 32),
    ("ETTh2", "S", 336): (336, 1e-4, 0.09, 0, 2, 32),
    ("ETTh2", "S", 720): (336, 1e-4, 0.09, 0.7, 2, 16),
    ("ETTm1", "S", 24): (96, 1e-4, 0.02, 0.7, 4, 32),
    ("ETTm1", "S", 48): (96, 1e-4, 0.02, 0.7, 4, 32),
    ("ETTm1", "S", 96): (384, 1e-4, 0.02, 0.1, 4, 32),
    ("ETTm1", "S", 288): (384, 1e-3, 0.02, 0.7, 2, 16),
    ("ETTm1", "S", 672): (384, 1e-3, 0.07, 0.3, 2, 16),
    ("ECL", "S", 48): (168, 1e-4, 0, 0.7, 2, 16),
    ("ECL", "S", 168): (168, 1e-4, 0.01, 0.3, 2, 16),
    ("ECL", "S", 336): (168, 1e-4, 0.01, 0.7, 2, 16),
    ("ECL", "S", 720): (168, 1e-4, 0, 0.1, 2, 16),
    ("ECL", "S", 960): (48, 1e-4, 0, 0.5, 4, 16),
    ("ETTh1", "M", 24): (48, 1e-4, 0, 0.7, 3, 32),
    ("ETTh1", "M", 48): (96, 1e-3, 0.02, 0.5, 2, 32),
    ("ETTh1", "M", 168): (168, 1e-3, 0.02, 0.7, 2, 32),
    ("ETTh1", "M", 336): (168, 1e-4, 0, 0.7, 4, 32),
    ("ETTh1", "M", 720): (336, 1e-4, 0.05, 0.7, 2, 16),
    ("ETTh2", "M", 24): (48, 1e-4, 0, 0.7, 2, 32),
    ("ETTh2", "M", 48): (96, 1e-3, 0.02, 0, 4, 32),
    ("ETTh2", "M", 168): (336, 1e-3, 0.09, 0.7, 2, 32),
    ("ETTh2", "M", 336): (336, 1e-3, 0.07, 0.3, 2, 32),
    ("ETTh2", "M", 720): (336, 1e-4, 0, 0, 2, 16),
    ("ETTm1", "M", 24): (672, 1e-4, 0, 0.7, 2, 32),
    ("ETTm1", "M", 48): (96, 1e-4, 0, 0.7, 4, 32),
    ("ETTm1", "M", 96): (384, 1e-4, 0.05, 0.7, 4, 32),
    ("ETTm1", "M", 288): (672, 1e-3, 0.02, 0.5, 2, 16),
    ("ETTm1", "M", 672): (672, 1e-4, 0.02, 0.3, 2, 16),
    ("ECL", "M", 48): (24, 1e-4, 0, 0.7, 3, 16),
    ("ECL", "M", 168): (48, 1e-4, 0, 0.7, 3, 16),
    ("ECL", "M", 336): (24, 1e-4, 0, 0.5, 2, 16),
    ("ECL", "M", 720): (48, 1e-4, 0, 0.7, 2, 16),
    ("ECL", "M", 960): (336, 1e-4, 0, 0.7, 2, 16),
}

# MSE and MAE of Yformer, then of Informer: the Yformer paper's two tables.
_YFORMER_AND_INFORMER = {
    ("ETTh1", "S", 24): (0.082, 0.230, 0.098, 0.247),
    ("ETTh1", "S", 48): (0.139, 0.308, 0.158, 0.319),
    ("ETTh1", "S", 168): (0.111, 0.268, 0.183, 0.346),
    ("ETTh1", "S", 336): (0.195, 0.365, 0.222, 0.387),
    ("ETTh1", "S", 720): (0.226, 0.394, 0.269, 0.435),
    ("ETTh2", "S", 24): (0.082, 0.221, 0.093, 0.240),
    ("ETTh2", "S", 48): (0.172, 0.334, 0.155, 0.314),
    ("ETTh2", "S", 168): (0.174, 0.337, 0.232, 0.389),
    ("ETTh2", "S", 336): (0.224, 0.391, 0.263, 0.417),
    ("ETTh2", "S", 720): (0.211, 0.382, 0.277, 0.431),
    ("ETTm1", "S", 24): (0.024, 0.118, 0.030, 0.137),
    ("ETTm1", "S", 48): (0.048, 0.173, 0.069, 0.203),
    ("ETTm1", "S", 96): (0.143, 0.311, 0.194, 0.372),
    ("ETTm1", "S", 288): (0.150, 0.316, 0.401, 0.554),
    ("ETTm1", "S", 672): (0.305, 0.476, 0.512, 0.644),
    ("ECL", "S", 48): (0.194, 0.322, 0.239, 0.359),
    ("ECL", "S", 168): (0.260, 0.361, 0.447, 0.503),
    ("ECL", "S", 336): (0.269, 0.375, 0.489, 0.528),
    ("ECL", "S", 720): (0.427, 0.479, 0.540, 0.571),
    ("ECL", "S", 960): (0.595, 0.573, 0.582, 0.608),
    ("ETTh1", "M", 24): (0.485, 0.492, 0.577, 0.549),
    ("ETTh1", "M", 48): (0.530, 0.537, 0.685, 0.625),
    ("ETTh1", "M", 168): (0.866, 0.684, 0.931, 0.752),
    ("ETTh1", "M", 336): (1.041, 0.803, 1.128, 0.873),
    ("ETTh1", "M", 720): (1.098, 0.803, 1.215, 0.896),
    ("ETTh2", "M", 24): (0.412, 0.498, 0.720, 0.665),
    ("ETTh2", "M", 48): (1.171, 0.865, 1.457, 1.001),
    ("ETTh2", "M", 168): (2.171, 1.218, 3.489, 1.515),
    ("ETTh2", "M", 336): (2.260, 1.283, 2.723, 1.340),
    ("ETTh2", "M", 720): (2.595, 1.337, 3.467, 1.473),
    ("ETTm1", "M", 24): (0.289, 0.363, 0.323, 0.369),
    ("ETTm1", "M", 48): (0.486, 0.457, 0.494, 0.503),
    ("ETTm1", "M", 96): (0.569, 0.567, 0.678, 0.614),
    ("ETTm1", "M", 288): (0.649, 0.593, 1.056, 0.786),
    ("ETTm1", "M", 672): (0.772, 0.656, 1.192, 0.926),
    ("ECL", "M", 48): (0.306, 0.390, 0.344, 0.393),
    ("ECL", "M", 168): (0.317, 0.387, 0.368, 0.424),
    ("ECL", "M", 336): (0.323, 0.394, 0.381, 0.431),
    ("ECL", "M", 720): (0.312, 0.384, 0.406, 0.443),
    ("ECL", "M", 960): (0.315, 0.388, 0.460, 0.548),
}

# MSE and MAE of PatchTST, then of DUET: the results table in DUET's repository.
_PATCHTST_AND_DUET = {
    ("ETTh1", "M", 96): (0.377, 0.397, 0.352, 0.384),
    ("ETTh1", "M", 192): (0.409, 0.425, 0.398, 0.409),
    ("ETTh1", "M", 336): (0.431, 0.444, 0.414, 0.426),
    ("ETTh1", "M", 720): (0.457, 0.477, 0.429, 0.455),
    ("ETTh2", "M", 96): (0.274, 0.337, 0.270, 0.336),
    ("ETTh2", "M", 192): (0.348, 0.384, 0.332, 0.374),
    ("ETTh2", "M", 336): (0.377, 0.416, 0.353, 0.397),
    ("ETTh2", "M", 720): (0.406, 0.441, 0.382, 0.425),
    ("ETTm1", "M", 96): (0.289, 0.343, 0.279, 0.333),
    ("ETTm1", "M", 192): (0.329, 0.368, 0.320, 0.358),
    ("ETTm1", "M", 336): (0.362, 0.390, 0.348, 0.377),
    ("ETTm1", "M", 720): (0.416, 0.423, 0.405, 0.408),
}

# MSE and MAE: the TSD paper's multivariate table.
_TSD = {
    ("ETTh1", "M", 24): (0.115, 0.285),
    ("ETTh1", "M", 48): (0.119, 0.279),
    ("ETTh1", "M", 168): (0.191, 0.313),
    ("ETTh1", "M", 336): (0.141, 0.285),
    ("ETTh1", "M", 720): (0.233, 0.416),
    ("ETTh2", "M", 24): (0.189, 0.270),
    ("ETTh2", "M", 48): (0.242, 0.538),
    ("ETTh2", "M", 168): (0.320, 0.493),
    ("ETTh2", "M", 336): (0.309, 0.462),
    ("ETTh2", "M", 720): (0.314, 0.472),
    ("ETTm1", "M", 24): (0.145, 0.306),
    ("ETTm1", "M", 48): (0.143, 0.293),
    ("ETTm1", "M", 96): (0.268, 0.390),
    ("ETTm1", "M", 288): (0.157, 0.316),
    ("ETTm1", "M", 720): (0.149, 0.313),
    ("Exchange", "M", 96): (0.184, 0.369),
    ("Exchange", "M", 192): (0.262, 0.445),
    ("Exchange", "M", 336): (0.293, 0.422),
    ("Exchange", "M", 720): (1.307, 0.758),
    ("ILI", "M", 24): (1.514, 1.103),
    ("ILI", "M", 36): (1.449, 1.086),
    ("ILI", "M", 48): (1.186, 0.971),
    ("ILI", "M", 60): (1.140, 0.946),
}


def figures(cell: Cell) -> dict[str, dict[str, float]]:
    tables: dict[tuple[str, ...], tuple[float, ...]] = {
        ("yformer", "informer"): _YFORMER_AND_INFORMER.get(cell, ()),
        ("patchtst", "duet"): _PATCHTST_AND_DUET.get(cell, ()),
        ("tsd",): _TSD.get(cell, ()),
    }
    return {
        model: {"mse": mse, "mae": mae}
        for models, row in tables.items()
        for model, mse, mae in zip(models, row[::2], row[1::2], strict=False)
    }


def cells(model: str) -> list[Cell]:
    """Those that the model has a figure for."""
    every = _YFORMER_AND_INFORMER | _PATCHTST_AND_DUET | _TSD
    return [cell for cell in every if model in figures(cell)]


def with_preset(settings: Settings, cell: Cell) -> Settings:
    """Fills in what was left open. Informer gets only the history and the batch size."""
    if cell not in PRESETS or settings.model == "tsd":
        return settings
    history, *rest = PRESETS[cell]
    preset = Tuning(*rest)  # type: ignore[arg-type]
    if settings.model == "informer":
        preset = Tuning(batch_size=preset.batch_size)
    return dataclasses.replace(
        settings, history=settings.history or history, tuning=settings.tuning.over(preset)
    )
