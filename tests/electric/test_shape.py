from authz.electric.shape import Grant


def test_a_new_filter_drops_the_correction_and_keeps_every_other_field():
    grant = Grant(*Grant._fields)
    expected = grant._replace(where="a = $1", params=("1",), corrected=None, unqualified_where=None)
    assert grant.filtered("a = $1", ("1",)) == expected
