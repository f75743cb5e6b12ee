"""Each rarely needed rule of detection has a table here that is read otherwise without it."""

import pytest

import mubtrace_gpu as mt

# The text, and its nodes' labels.
GRAPHS = {
    "nodes after another column": ("slot,node1,node2\nx,1,2\ny,2,3\n", [1, 2, 3]),
    "one edge with attributes": ("ann bob {}\n", ["ann", "bob"]),
    "first edge stands alone": (
        "Ann Bo kin\ncy dee kin\ndee eve kin\n",
        ["Ann", "Bo", "cy", "dee", "eve"],
    ),
    "spaces between commas": ("a b c,x\nb a c,x\nb a,y\n", ["a b c", "x", "b a c", "b a", "y"]),
    "first of three cells holds the count": ("1 2 3\n1 0 3\n0 0 3\n1 1 3\n", [0, 1, 2]),
    "ids beyond the sizes": ("2 2 3\n1 2 3\n1 7 3\n7 9 3\n", [1, 2, 7, 9]),
    "named ends among many columns": (
        "source,target,a,b,c,d\n" + "".join(f"1,2,{i},4,5,6\n" for i in range(9)),
        [1, 2],
    ),
}
MATRICES = {
    "labels on both sides": ("x,a,b\na,1,2\nb,3,4\n", [[1, 2], [3, 4]]),
    "margin of a spreadsheet": (",,0,1,1\n,,1,0,1\n,,1,1,0\n", [[0, 1, 1], [1, 0, 1], [1, 1, 0]]),
    "fractions under names": ("user,item\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
    "fractions under counts": ("0,1\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
    "triplets that fill a square": ("row,col,x\n0,0,1\n1,1,1\n0,1,1\n", [[1, 1], [0, 1]]),
}
REFUSED = {
    "missing first edge": ("NA NA\n1 2\n2 3\n3 4\n", "not an integer"),
    "lists of one neighbour": ("1: 2\n2: 3\n3: 1\n", "adjacency lists"),
    "sizes over weighted edges": ("4 4\n1 2 1\n2 3 1\n3 4 1\n4 1 1\n", "counts of nodes"),
    "zeros and ones that are no square": ("0 1 0 1 1 0\n1 0 1 0 1 1\n" * 5, "not square"),
    "wide and cut off": (
        "".join(" ".join(str(i * j % 97) for j in range(1, 300)) + "\n" for i in range(1, 111)),
        "not square",
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_edges(saved, name):
    text, labels = GRAPHS[name]
    assert mt.read_graph(saved(text), weight=False).labels.tolist() == labels


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.filterwarnings("ignore:.*has its mirror")
def test_matrices(saved, name):
    text, rows = MATRICES[name]
    assert mt.read_matrix(saved(text)).toarray().tolist() == rows


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(saved, name):
    text, cause = REFUSED[name]
    with pytest.raises(ValueError, match=cause):
        mt.read_graph(saved(text))
