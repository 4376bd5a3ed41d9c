"""Photonic results as JSON."""

from additive_core import archive
from sf_additive.applications.spectrum import GroupedProbabilities

_CODECS = [
    archive.Codec(
        "GroupedProbabilities",
        GroupedProbabilities,
        archive.estimate_fields,
        lambda **fields: GroupedProbabilities.of(archive.stored_estimate(**fields)),
    )
]


def to_json(result: object) -> str:
    """A result as plain JSON, with its errors and methods. Every later release reads it.

    Args:
        result: An estimate, or dictionaries, lists and tuples of estimates and plain values.

    Raises:
        TypeError: For anything else.

    Examples:
        >>> from sf_additive import from_json, permanent, to_json
        >>> result = permanent([[1, 2], [3, 4]])
        >>> from_json(to_json(result)).error == result.error
        True
    """
    return archive.written(result, _CODECS)


def from_json(text: str | bytes) -> object:
    """The result that `to_json` stored, to the last bit. Reading it runs no code.

    Args:
        text: What `to_json` returned.

    Raises:
        ValueError: If the text is broken, or comes from a newer format.

    Examples:
        >>> from sf_additive import from_json, to_json
        >>> from_json(to_json({(0, 1): 0.5}))
        {(0, 1): 0.5}
    """
    return archive.read(text, _CODECS)
