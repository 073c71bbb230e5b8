import pytest

from volstream.engine.rules import AssetRules
from volstream.settings import load_settings


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path):
    config = tmp_path / "volstream.toml"
    config.write_text("seed = 1\nwindow = 600\nrefit-every = 99\n")
    settings = load_settings(str(config), {"seed": "3"}, {"VOLSTREAM_SEED": "2", "VOLSTREAM_WINDOW": "700"})
    assert (settings.seed, settings.window, settings.refit_every) == (3, 700, 99)


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"VOLSTREAM_WINDWO": "1"}, "did you mean window"),
        ({"VOLSTREAM_WINDOW": "3"}, "window"),
        ({"VOLSTREAM_GRPC": "50051"}, "grpc must be HOST:PORT"),
        ({"VOLSTREAM_FIX": "phi=1"}, "phi must lie"),
        ({"VOLSTREAM_FIX": "gamma=1"}, "no parameter 'gamma'"),
        ({"VOLSTREAM_MODEL": "garch"}, "unknown model"),
        ({"VOLSTREAM_BASKETS": '[{"name": "b", "members": []}]'}, "basket 'b'"),
        ({"VOLSTREAM_KAFKA_SASL": "PLAIN"}, "kafka_username"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(environment, message):
    with pytest.raises(ValueError, match=message):
        AssetRules(load_settings(environment=environment))


def test_the_variables_that_kubernetes_adds_are_ignored():
    assert (
        load_settings(environment={"VOLSTREAM_SERVICE_HOST": "x", "VOLSTREAM_PORT_9464_TCP": "y"}).seed == 0
    )


def test_the_first_matching_pattern_chooses_the_model():
    rules = '[{"pattern": "FX.*", "model": "sv-t"}, {"pattern": "F*", "model": "sv"}]'
    chosen = AssetRules(load_settings(flags={"assets": rules, "model": "sv-leverage"}, environment={}))
    assert [chosen.for_asset(name).model.name for name in ("FX.EUR", "F", "G")] == [
        "sv-t",
        "sv",
        "sv-leverage",
    ]
