"""What users of release 0.1.0 rely on."""

import base64
import importlib
import pickle
import zlib

import pytest

# `results.golikov` for min (x - 2)² with x <= 1, as that release pickled it.
STORED = """
eJxdUDtLA0EQzmFeRyxsxEYhpTaHP8FCSRFIQEsJYe+yhtW9nWUfZywErSSwnZMfIWJn6y/yF9g5twn4mGL5Zr4HM/vQXL0k
jVhhX99BCdM5SHEDVaalnwuVgXcFlBxD55Q7JqTFZzwMB3+1fKEl+y3undUTxZwARYajR7wnV6tg3hLbtiArPsPQkkJxixMM
e2PtRMlknyhfu/pX4NUsQxZ6BSjrDOW7KG3nNRNhWjEjWC7XGW1toI5d+nzYoX7330EGSFmSa+wdNxeO65/VEovDRthW/NaB
mlri4iCF/JoXTlQcByc7m49KKwFyfdqgsamw5ZgnzdPH1/vb62dIhVLcTB1IGnY3mmSBo5BoelqSV1zWIB5DoFuCMcJS5sjn
jLZvLi6PJxhREdFouXR4jtk3z+WmlQ==
"""
# The second format, for a search from 4 starts on min (x² - 1)² + x/10 with x <= 2, with its iterates.
STORED_SEARCH = """
eNqt1WtsFEUcAPA72r3eUQSaqDTl4TZSKAmupTQ+krZ3iLiWkyvII0HSXvb2pp2FvZ3N7OzZ4xFKoMLFSQRvFAnV+IFnkFc/UJBAAwnaSAwQ
DJAQwge+IBVsooYmGnB2r1a40Gs/MB92Z/f//8/+ZnZvrr3wiz6fx210iplCCRRtRbq2BiUlU7dbNUNCNlFRAjBa9C4giqZbLMMqafnTuaDN
1BWe7J4NhWjIYLR4wRNXGTZrE9vAKwVVsS0+nM9CehLEGRV0zQAWa+KxSY0m0RKKLvKY7ZSJLcg24hKjS5ZBIFpAwSrM3hOrxbhmEc1QyVC2
JbZglBBrRIsomFizRYXnYaCoEMRFAjVLRAbI5syRGKDFKq8hmMOJ83zqizkju91AUsGaEtNBNmBi5FjTdixc6kBfylkqjHhqgpc12gTgpQSY
/0/Ya7Gwh44zwMcEGVGLx/iNAhpAsdVAJVoSMLkn0xy4tfJkO3+shvTsgsmewUYLiGIzOdR64OG62uk3aUAzDICjBOn8pn8wx9vG6MuGnTBT
UlRFGEgJWyeagrGSYnRcFIPsVG2VcBgV3Ez+So14NiXDiR1svjfGtrIPWWXYG/Z2MFhBhThJmcApGdPyFktvy0YLqLeWRSKRhY95cw9hD2Gx
9Hx/94OJZSWf9vUwfkm9JoPT4UxnZDjryXHn8MyGe//0fn6/OuRmCjpIAp1FqOC+Ad7xJxDGmsXXIWLHYGl2KeHksBdOCRfCqXLPib/PbD99
ewucNrRO8BU5RK5s+bG9qAuKcvDOXKfVwPLhDcUB/eHBR/2uFr4xfF7XYfNw794y1wrrIrA+AoNPs8ZwluCwTvW8OvDzi2/nsKzHi8snb5Yc
1tmTS/o6pn2fj3Xx6/cbvwuOzPqlv7bqtbV/BodnFXCWz2Wdn0B++2lX7mqlD/WmPnJZO/FX53aE+vOx9t7u6l5UPTKLHuxbuPyFy3lYhSOw
jo69cfPMPocFfri+6YMJs58Ha2XDkbv1Rd/kYQmcVTTISpb8JeWyTm9s+wxWOqyKuckL9cdr87E2+1eEFoyCJVz75NdvFzXlYfk4yz/EGriX
yzrbv4s1X+Ss+itXZ7x+af28fKw7VVbjaFi7l3u6S/f7c1mAb4aFbauqmpji9FS3F0mn5bqBC83jS97slOtqvrx67J37B9LONln2zH8Ud//m
m9B77jnDhmbGf92jgjsxuFsOnjKnKuKeDP/Mhy37Y8eqR507fw/+VwYIP0j/AtFMn04=
"""
# The third format, for that objective with x >= n - 1/2 and a whole n from 0 to 3.
STORED_CHOICE = """
eJyNlEtoFEEQhneSbB4oKogPfE7U+AAdFT0IiW58rrgywcdNdDOzW5tune0eeno2WVBQMJiFBpFt
UdCTCII3b+pBENGrSA7eFBG8KBhBUBDRmpndmIAxNsz0o+r/qrrp6ott1y+nU3FTK/wqL/P8EPfo
OV6xfC8coswqgnSoF2jVcaAxquuNasN03zIvgmfBiO85KIl75kjKmVZzDk6Z1fWmS/oC6tMFJwxA
q/aAexUoapX2KINAn0bbkgFf0rLjmWgLI5lZ4iErWlqJkwRMhwXDIEwamIxL0xcc9ZvNgLICmBLt
cS5N8znGh5kpuemCWeCsAiOWuRcNBAkFwilqeCmWUSZhCERglp1q5O2ClCAsDWoOCgMpcGcySlC1
u1E68bCr4gjquB4khiQZXQvd3J1oJ0unnxLzfEtAEHoSlQMh4k9I8P8cihHoXErNZTAsOcsHaIsX
urh7FgqSVkBnMxMt+up46j5GptxLDjWbajTVKp1QZ/ufjSXTLsoYiLzkHi52NnyMEW0rw8df2oMK
eNEg3hAOOstcCBog01ZtwpGg7dAlS5P0yPKcQVbgtzKb+Qwf7o2tPkxWTcYmqyfjEjObeb8jajtJ
t03W2GStTdbZpMcm66fzWpCXjniPql9vvfn0ZWbek4fHPo6uejwLrxV57THPX0nPj/fOzLshbj69
1j8xC6/tv3nw4vWlo/M3z8JLI6+jwXO6512dmdezo/J8z4O+WXjtyOts8sy79Rl5e16Nr9/68vze
v/EguqltI6e24Q02mE6mhWRa1GDXatndE2cW9cLgrezu/LeB7cWnW2qR07K/vhdxrWI9H4r7up5M
LmeoxSws+1UrX+ACrDLWAXWEcKpazc0LSKosLEgUqXTsiY8OKyYudayEUb3fcPUVfVxvzBm5llFN
+lW6KKs+RJKW0i5dG0usrcro07ZtH/mFLf7lUlK7tf0L3FO/ft6+8TnTOKaLGpcjDelrJqrximfI
vigcOTA12FGUX3v3dop8IjNV/qNUKpENg/+SL+yNZN+b0fubcsh1S+ys3+qA70o=
"""


def test_a_stored_result_opens():
    details = pickle.loads(zlib.decompress(base64.b64decode(STORED)))
    assert (details.explanation.cause, details.variables) == ("solved", ["x[0]"])
    assert details.history[0].s == 0 and details.value_error is None


def test_a_stored_search_opens():
    details = pickle.loads(zlib.decompress(base64.b64decode(STORED_SEARCH)))
    assert [round(found.x[0]) for found in details.solutions] == [-1, 1]
    assert details.history[-1].x == pytest.approx(details.solutions[0].x)
    assert details.history[-1].rate is None and details.constraints == ["c[0]"]


def test_a_stored_search_over_integers_opens():
    details = pickle.loads(zlib.decompress(base64.b64decode(STORED_CHOICE)))
    assert details.explanation.cause == "solved" and sorted(details.variables) == ["n", "x[0]"]
    assert details.nodes > 0 and details.solutions[0].objective == pytest.approx(0.0994, abs=1e-3)


@pytest.mark.parametrize(
    "module, name",
    [
        ("plugin.classic", "GolikovSolver"),
        ("plugin.new_style", "Golikov"),
    ],
)
def test_import_paths(module, name):
    assert callable(getattr(importlib.import_module(f"pyomo_golikov.{module}"), name))
