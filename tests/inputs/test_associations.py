import json

import asdf
import pytest

from mpimcom import MpimcomError
from mpimcom.exposures.associations import read_association
from mpimcom.instruments.roman.identity import stated_identity

MEMBERS = [{"expname": "a.asdf", "exptype": "science"}, {"expname": "b.asdf", "exptype": "background"}]
PLAIN = {"target": "None", "skycell_wcs_info": "none", "products": [{"name": "p", "members": MEMBERS}]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "edit", [str, lambda text: "// mine\r\n" + text.replace("]", ",]").replace("science", "SCIENCE")]
)
def test_only_science_members_count_however_the_file_was_saved(tmp_path, encoding, edit):
    (path := tmp_path / "x_asn.json").write_text(edit(json.dumps(PLAIN)), encoding)
    found = read_association(path)
    assert (found.product, found.members, found.skycell, found.skycell_name) == ("p", [tmp_path / "a.asdf"], None, "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"products": [', "not valid JSON"),
        ("[]", "no `products`"),
        (json.dumps({"products": PLAIN["products"] * 2}), "2 products"),
        (json.dumps({"products": [{"members": MEMBERS[1:]}]}), "no member whose exptype is science"),
        (json.dumps({"products": [{"members": [{"expname": 1}]}]}), "member 1 needs"),
    ],
)
def test_a_bad_association_is_named_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "x_asn.json").write_text(text)
    with pytest.raises(MpimcomError, match=f"x_asn.json.*{cause}"):
        read_association(path)


def test_a_file_is_known_by_what_it_holds(tmp_path):
    meta = {"instrument": {"detector": "WFI07", "optical_element": "F129"}}
    asdf.AsdfFile({"roman": {"meta": meta}}).write_to(path := tmp_path / "r1_wfi01_f158_cal.asdf")
    assert (stated_identity(path).sca, stated_identity(path).filter) == (7, "F129")
    path.write_text("detector: WFI07")
    assert stated_identity(path).sca == 0
