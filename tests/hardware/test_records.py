import gzip
import pickle

import pytest

from jaxqse.hardware._counts import register_counts


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{'01': 7}", "as print writes it"),
        ("Counter({1: 7})", "as print writes it"),
        (
            '"PrimitiveResult([SamplerPubResult(data=DataBin(c=BitArray"',
            "a result as Python prints",
        ),
        ('{"01": 7, "1', "truncated"),
        ('{"01": 7', "truncated"),
        ('{"01": 7}\n{"10": 3}', "a second JSON value starts at line 2"),
        ('{"01": 7, "01": 3}', "occurs twice"),
        ('# run 3\n{"01": 7}', "starts with a comment"),
        ("outcome,count\n01,7\n10,3", "a table"),
        ("01\t7", "a table"),
        ('[["01", 7], ["10", 3]]', "a pair of a key and its count"),
        ('{"01": 7, "shots": 7}', 'put the counts under the key "counts"'),
        pytest.param(pickle.dumps({"01": 7}), "a pickle", id="pickle"),
        pytest.param(gzip.compress(b'{"01": 7}'), "gzip", id="gzip"),
        (b"PK\x03\x04", "a zip archive"),
        ("[[0, 1], [1, 1]]", "a list of numbers could be"),
        ('{"__type__": "DataBin", "__value__": {}}', 'lacks "fields"'),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(tmp_path, text, message):
    (path := tmp_path / "counts.json").write_bytes(
        text if isinstance(text, bytes) else text.encode()
    )
    with pytest.raises(ValueError, match=f"counts.json: .*{message}"):
        register_counts(path, "c", 2)


def test_counts_may_have_the_comments_and_trailing_commas_that_a_matrix_may(tmp_path):
    (path := tmp_path / "counts.json").write_text('// run 3\n{"01": 7,}')
    assert register_counts(path, "c", 2) == {1: 7}
