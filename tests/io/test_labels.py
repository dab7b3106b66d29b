"""Initial labels belong to the right rows and column."""

import json

import pytest

DATA = "town,rain\nAyr,10\nBath,90\nCork,12\nDerby,88\nEly,11\n"
RIGHT = {
    "a list": "4\n7\n4\n7\n4\n",
    "words under a header": "kind\ndry\nwet\ndry\nwet\ndry\n",
    "a pandas series": "0\n1\n0\n1\n0\n1\n",
    "a sorted pandas series": ",0\n0,0\n2,0\n4,0\n1,1\n3,1\n",
    "by name": "town,cluster\nEly,0\nAyr,0\nCork,0\nDerby,1\nBath,1\n",
    "by name, with no header": "Ely 0\nAyr 0\nCork 0\nDerby 1\nBath 1\n",
    "by a name that is called otherwise": "group;place\nb;Derby\nb;Bath\na;Ely\na;Ayr\na;Cork\n",
    "beside an empty column": "town,cluster\n,0\n,1\n,0\n,1\n,0\n",
}
REFUSED = {
    "town,cluster\nEly,0\nAyr,0\nCork,0\nDerby,1\nYork,1\n": "'town' lacks 'Bath'",
    "a,b\n0,0\n1,0\n0,1\n1,1\n0,0\n": "call the one with the labels 'cluster'",
    "1\n1\n0\n1\n0\n1\n": "6 labels",
    "0\n1\nO\n1\n0\n": "but one is 'O'",
}


@pytest.fixture
def judge(cli, tmp_path):
    def run(labels, data=DATA, *options):
        (tmp_path / "data").write_text(data)
        (tmp_path / "labels").write_text(labels)
        return cli(
            "solve", tmp_path / "data", "--initial-labels", tmp_path / "labels", "--json", *options
        )

    return run


@pytest.mark.parametrize("name", RIGHT)
def test_each_form_gives_the_same_clustering(judge, name):
    result = json.loads(judge(RIGHT[name])[1])
    assert (result["k"], result["initial_objective"]) == (2, pytest.approx(4))


@pytest.mark.parametrize("labels", REFUSED)
def test_doubt_is_refused(judge, labels):
    status, _, err = judge(labels)
    assert status == 2 and REFUSED[labels] in err


def test_the_labels_are_no_coordinate(judge):
    table = "x,cluster\n0.0,0\n1.0,0\n0.1,1\n1.1,1\n"
    result = json.loads(judge(table, table)[1])
    assert result["columns"] == ["x"] and result["objective"] == pytest.approx(0.01)
    assert "holds the initial labels" in judge(table, table, "--columns", "1-2")[2]
