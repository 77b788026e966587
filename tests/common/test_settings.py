from typing import ClassVar

from torchsan.common.settings import Settings


def test_a_renamed_class_keeps_its_stored_tag_and_does_not_hand_it_down():
    class Renamed(Settings):
        stored_as: ClassVar[str] = ".Original"
        size: int = 1

    class Child(Renamed):
        pass

    stored = Renamed(size=2).to_json()
    assert stored["_class"] == ".Original" and Child().to_json()["_class"] == ".Child"
    assert Settings.from_json(stored) == Renamed(size=2)
