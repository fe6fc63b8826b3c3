import pytest
import torch
from hypothesis import HealthCheck, settings

# The same examples on every run, and no files left behind.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

pytest.register_assert_rewrite("solver_support")


@pytest.fixture(scope="session", params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    """Each device of this machine."""
    return torch.empty(0, device=request.param).device
