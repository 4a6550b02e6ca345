"""The sizes beyond which work is refused at once, rather than left to exhaust the machine."""

MAX_DENSE_CELLS = 250_000_000  # 2 GB
MAX_COLUMNS = 5_000
MAX_COEFFICIENTS = 5_500
MAX_QUANTILE_COLUMNS = 1_000
MAX_SMOOTH_COLUMNS = 1_000
MAX_SMOOTH_PAIRS = 200
MAX_GENERAL_PARAMETERS = 2_000
MAX_TABLE_ROWS = 10_000_000
MAX_SETTINGS = 10_000
MAX_MARGINAL_GROUPS = 500
MAX_GRID = 100_001
MAX_PATH_CELLS = 25_000_000
MAX_RESAMPLES = 100_000
MAX_RESAMPLED_ROWS = 20_000_000
MAX_BOOTSTRAP_CELLS = 250_000_000


def require_within(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,.0f}, above the limit of {limit:,}. {remedy}")
