// The symbolic analysis of a Cholesky factor L in a given order, in time about linear in the
// matrix's entries and in memory linear in its rows (Davis, 2006, chapter 4).
//
// Column j's parent in the elimination tree is the first row below its diagonal. Row i of L is a
// subtree with root i, whose leaves are among the entries of row i of A. In a postorder those leaves
// and their common ancestors give the length of each row and column (Gilbert, Ng and Peyton, 1994).
//
// A supernode is a run of columns that is stored as one dense panel. All of them descend from the
// last, so the rows below the run are those of the last column. A relaxed one stores some zeros.
#include <nanobind/stl/tuple.h>

#include <algorithm>
#include <numeric>
#include <tuple>
#include <utility>
#include <vector>

#include "cpu/pulse.h"

namespace {

using namespace mub;
using Ints = std::vector<int>;

// The most columns in a panel, which bounds the workspace and the panel's unused triangle. The slices
// of cholesky/layout.h rely on it.
constexpr int widest = 256;

struct Tree {
    int n;
    const int *starts, *columns;  // of A
    Ints order, place, parent, first, column_counts, row_counts;  // `first` is the first descendant
    Ints chosen;
    Pulse pulse{1};

    Tree(int n, const int* starts, const int* columns, const int* given)
        : n(n), starts(starts), columns(columns), order(given, given + n), place(n, -1), parent(n, -1),
          first(n), column_counts(n), row_counts(n, 1) {
        for (int j = 0; j < n; ++j) {
            require(0 <= order[j] && order[j] < n && place[order[j]] < 0, "the order must be a permutation");
            place[order[j]] = j;
        }
        find_parents();
        postorder();
        count();
        postorder();  // now the longest child comes last, where it can join its parent's supernode
    }

    // Visits the later neighbours of column j, or the earlier. A test of each would be mispredicted.
    template <class Visit>
    void neighbours(int j, bool later, const Visit& visit) {
        if (j + 16 < n) __builtin_prefetch(starts + order[j + 16]), __builtin_prefetch(columns + starts[order[j + 8]]);
        const int begin = starts[order[j]], end = starts[order[j] + 1];
        if (int(chosen.size()) < end - begin) chosen.resize(end - begin);
        int kept = 0;
        for (int p = begin; p < end; ++p) {
            const int i = chosen[kept] = place[columns[p]];
            kept += later ? i > j : i < j;
        }
        for (int k = 0; k < kept; ++k) visit(chosen[k]);
        pulse.advance(0, 10.0 * (end - begin));
    }

    void find_parents() {
        Ints ancestor(n, -1);
        for (int i = 0; i < n; ++i)
            neighbours(i, false, [&](int j) {
                while (j < i) {
                    const int next = std::exchange(ancestor[j], i);
                    if (next < 0) parent[j] = i;
                    j = next < 0 ? i : next;
                }
            });
    }

    // Renumbers the columns so that each subtree is one run, which changes no fill.
    void postorder() {
        Ints size(n, 1), longest(n, -1), moved(n), room(n);
        for (int j = 0; j < n; ++j)
            if (const int p = parent[j]; p >= 0) {
                size[p] += size[j];
                if (longest[p] < 0 || column_counts[j] >= column_counts[longest[p]]) longest[p] = j;
            }
        for (int j = n - 1, top = n; j >= 0; --j) {
            const int p = parent[j];
            if (p >= 0 && longest[p] == j) {
                moved[j] = moved[p] - 1;
            } else {
                int& end = p < 0 ? top : room[p];
                moved[j] = end - 1, end -= size[j];
            }
            room[j] = moved[j] - (longest[j] < 0 ? 0 : size[longest[j]]);
            first[moved[j]] = moved[j] + 1 - size[j];
        }
        for (int& p : parent) p = p < 0 ? p : moved[p];
        for (Ints* each : {&order, &parent, &column_counts, &row_counts}) {
            for (int j = 0; j < n; ++j) room[moved[j]] = (*each)[j];
            each->swap(room);
        }
        for (int j = 0; j < n; ++j) place[order[j]] = j;
    }

    // A column's count is summed over its subtree: each row adds 1 at its leaves, and takes 1 away
    // where two of its paths meet and above its root.
    void count() {
        Ints depth(n), last_leaf(n, -1), ancestor(n);
        std::iota(ancestor.begin(), ancestor.end(), 0);
        for (int j = n - 1; j >= 0; --j) {
            column_counts[j] += first[j] == j;
            if (parent[j] >= 0) depth[j] = depth[parent[j]] + 1, --column_counts[parent[j]];
        }
        for (int j = 0; j < n; ++j) {
            neighbours(j, true, [&](int i) {
                if (last_leaf[i] >= first[j]) return;
                int meeting = std::exchange(last_leaf[i], j);
                ++column_counts[j];
                if (meeting < 0) {
                    meeting = i;
                } else {
                    while (ancestor[meeting] != meeting) meeting = ancestor[meeting] = ancestor[ancestor[meeting]];
                    --column_counts[meeting];
                }
                row_counts[i] += depth[j] - depth[meeting];
            });
            if (parent[j] >= 0) ancestor[j] = parent[j], column_counts[parent[j]] += column_counts[j];
        }
    }

    // Writes each supernode's first column and its number of rows, and returns how many there are.
    int supernodes(int* begins, int* heights) const {
        int found = 0;
        double held = 0;  // the entries of L in the last supernode
        for (int begin = 0, end; begin < n; begin = end) {
            double entries = column_counts[begin];
            for (end = begin + 1; end < n && end - begin < widest; entries += column_counts[end++])
                if (parent[end - 1] != end || column_counts[end - 1] != column_counts[end] + 1) break;
            const int below = column_counts[end - 1] - 1;
            const bool joins = found && parent[begin - 1] >= 0 && parent[begin - 1] < end &&
                               worth_joining(end - begins[found - 1], below, held + entries);
            if (!joins) begins[found++] = begin, held = 0;
            held += entries, heights[found - 1] = end - begins[found - 1] + below;
        }
        begins[found] = n;
        return found;
    }

    // Narrow panels are slow, so they may hold a larger share of zeros. On the six matrices of
    // benchmarks/factorisations.py the panels then hold 1.07 to 1.43 numbers for each entry of L.
    static bool worth_joining(double width, double below, double entries) {
        const double stored = width * (below + (width + 1) / 2);
        return width <= widest && stored - entries <= stored * (width <= 16 ? 0.3 : width <= 48 ? 0.15 : 0.05);
    }
};

// The pattern must be symmetric. `order` becomes a postorder, to which `first`, `begins` and
// `heights` refer; `terms` has the entries in each row of L, by the rows of A. Gives the number of
// supernodes, the entries of L, and the sum of its columns' squared lengths.
std::tuple<int, double, double> elimination_tree(In<int> indptr, In<int> indices, Out<int> order, Out<int> first,
                                                 Out<int> terms, Out<int> begins, Out<int> heights) {
    const size_t n = order.size();
    require(indptr.size() == n + 1 && begins.size() == n + 1 && first.size() == n && terms.size() == n &&
                heights.size() == n,
            "there must be a place for each row");
    const Tree tree(int(n), indptr.data(), indices.data(), order.data());
    double entries = 0, flops = 0;
    for (size_t j = 0; j < n; ++j) {
        order.data()[j] = tree.order[j], first.data()[j] = tree.first[j];
        terms.data()[tree.order[j]] = tree.row_counts[j];
        const double length = tree.column_counts[j];
        entries += length, flops += length * length;
    }
    return {tree.supernodes(begins.data(), heights.data()), entries, flops};
}

}  // namespace

MUB_BIND(m) {
    const auto a = nb::arg().noconvert();
    m.def("elimination_tree", elimination_tree, a, a, a, a, a, a, a, WithoutGil());
}
