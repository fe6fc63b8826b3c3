from dataclasses import asdict

import pytest
import yaml
from cli_support import succeed

from ucn_torch._support.resources import resource_folder
from ucn_torch.cli import main
from ucn_torch.experiments.problem_config import ProblemConfig


def keys_of(name):
    return set(yaml.safe_load((resource_folder("conf") / f"{name}.yaml").read_text()))


def test_the_config_files_and_the_class_list_the_same_options():
    fields = asdict(ProblemConfig()).keys() - {"seed", "auto_cluster_size"}
    assert keys_of("problem") | keys_of("network") == fields


@pytest.mark.parametrize("command", [main.run, main.train, main.benchmark, main.compare_unrolled])
def test_every_command_has_the_problems_options_at_the_classs_defaults(command):
    options = yaml.safe_load(succeed(command, "--cfg", "job", "--resolve").out)
    assert keys_of("problem") <= options.keys()
    assert ProblemConfig.of(options) == ProblemConfig()
