"""The quick, seeded part of ``fuzzing.py``."""

import pytest

from fuzzing import as_bytes, fuzz, is_read, targets


@pytest.mark.parametrize("reader", targets())
@pytest.mark.parametrize("examples", [12, pytest.param(150, marks=pytest.mark.slow)])
def test_a_damaged_file_is_read_or_refused(tmp_path, reader, examples):
    pairs = targets()[reader]
    assert all(is_read(read, tmp_path, as_bytes(content)) for content, read in pairs)
    outcomes = []
    fuzz(
        pairs,
        lambda read, content: outcomes.append(is_read(read, tmp_path, content)),
        examples,
        True,
    )
    assert not all(outcomes)
