// An approximate minimum-degree ordering (Amestoy, Davis and Duff, 1996) that counts the factor's
// entries and flops as it goes, and gives up as soon as they, or its own steps, pass a limit.
// SciPy's orderings run only inside a factorisation, so they can be neither priced nor stopped.
//
// An eliminated node becomes an element: the clique that it leaves, kept as a list of members. A
// live node lists its elements, then the neighbours that no element covers. That list never grows,
// so it stays in place. Nodes with equal lists merge, and `weight` counts the rows in each.
//
// A hub would have its long list rewritten by each small pivot beside it. So it is left stale, at
// the least degree that it can have, until a large pivot meets it or its own turn comes. Its list
// can be repaired then, since a pivot gives its number to its element and is the absorbed ones' parent.
#include <nanobind/stl/tuple.h>

#include <algorithm>
#include <cmath>
#include <tuple>
#include <utility>
#include <vector>

#include "cpu/pulse.h"

namespace {

using namespace mub;

struct Node {
    int64_t begin = 0;         // of its list; or of its members, once it is an element
    int length = 0;
    int elements = 0;          // in its list; -1 once it is an element itself
    int weight = 1;            // 0 once merged or eliminated
    int degree = 0;            // of an element: the weight of its members
    int outside = 0;           // of an element: that weight, less what the current pivot's shares
    int stamp = -1;            // the last pivot that met it
    int parent = -1;           // the element that absorbed it, or the node that it merged into
    int next = -1, previous = -1;  // among the nodes of its degree
    bool stale = false;
};

class Ordering {
  public:
    double entries = 0, flops = 0, steps = 0;

    // Rows far longer than the others would be scanned by every pivot. They go last instead.
    Ordering(int n, const int* starts, const int* columns) : nodes(n), heads(n + 1, -1), seen(n, -1) {
        const double longest = std::max(16.0, 10 * std::sqrt(n));
        for (int i = 0; i < n; ++i)
            if (starts[i + 1] - starts[i] > longest) nodes[i].weight = 0, last.push_back(i);
        live = n - int(last.size());
        lists.reserve(starts[n]), members.reserve(starts[n]), pivots.reserve(n);
        for (int i = 0; i < n; ++i) {
            Node& node = nodes[i];
            if (!node.weight) continue;
            node.begin = lists.size();
            for (int p = starts[i]; p < starts[i + 1]; ++p)
                if (columns[p] != i && nodes[columns[p]].weight) lists.push_back(columns[p]);
            node.degree = node.length = int(lists.size() - node.begin);
            enlist(i);
        }
        count(int(last.size()), 0);
    }

    bool done() const { return !live; }

    void eliminate() {
        while (heads[lowest] < 0) ++lowest;
        const int p = heads[lowest];
        delist(p);
        if (nodes[p].stale) return refresh(p);
        int rows = nodes[p].weight;
        nodes[p].weight = 0;
        gather_clique(p);
        for (const int i : clique)
            if (is_hub(nodes[i], nodes[p].degree, rows)) nodes[i].stale = true;
            else meet_elements(i, p);
        for (const int i : clique)
            if (!nodes[i].stale) rows += prune(i, p);
        merge_twins();

        Node& pivot = nodes[p];
        pivot.begin = members.size(), pivot.degree = 0, live -= rows;
        for (const int i : clique)
            if (nodes[i].weight) members.push_back(i), pivot.degree += nodes[i].weight;
        pivot.length = int(members.size() - pivot.begin);
        for (const int i : clique) {
            Node& node = nodes[i];
            if (!node.weight) continue;
            if (node.stale) node.degree = std::max(node.degree - rows, 0);
            else node.degree = int(std::min<int64_t>(int64_t(node.degree) + pivot.degree, live)) - node.weight;
            enlist(i);
        }
        count(rows, pivot.degree + double(last.size()));
        pivots.push_back({p, rows});
    }

    // Each subtree of elements in one run, which lets the factorisation find its supernodes.
    void write(int* order) {
        std::vector<int> size(nodes.size()), end(nodes.size());
        for (const auto& [p, rows] : pivots)
            if (size[p] += rows; nodes[p].parent >= 0) size[nodes[p].parent] += size[p];
        int top = int(nodes.size() - last.size());
        std::copy(last.begin(), last.end(), order + top);
        std::vector<int> free(nodes.size());
        for (auto at = pivots.rbegin(); at != pivots.rend(); ++at) {
            const auto [p, rows] = *at;
            int& room = nodes[p].parent < 0 ? top : free[nodes[p].parent];
            end[p] = room, free[p] = room - rows, room -= size[p];
        }
        for (int i = 0; i < int(nodes.size()); ++i) {
            int p = i;
            while (!size[p] && nodes[p].parent >= 0) p = nodes[p].parent;
            for (int j = i; j != p;) j = std::exchange(nodes[j].parent, p);
            if (size[p]) order[--end[p]] = i;
        }
    }

  private:
    std::vector<Node> nodes;
    std::vector<int> heads, seen, lists, members, clique, last;
    std::vector<std::pair<int, int>> pivots;        // each with its number of rows
    std::vector<std::pair<uint64_t, int>> hashes;   // of the lists in the clique
    int live = 0, lowest = 0, mark = 0;

    void enlist(int i) {
        Node& node = nodes[i];
        node.previous = -1, node.next = std::exchange(heads[node.degree], i);
        if (node.next >= 0) nodes[node.next].previous = i;
        lowest = std::min(lowest, node.degree);
    }

    void delist(int i) {
        const Node& node = nodes[i];
        (node.previous < 0 ? heads[node.degree] : nodes[node.previous].next) = node.next;
        if (node.next >= 0) nodes[node.next].previous = node.previous;
    }

    void count(int rows, double below) {
        for (int j = 1; j <= rows; ++j) entries += below + j, flops += (below + j) * (below + j);
    }

    // The pivot's live neighbours.
    void gather_clique(int p) {
        clique.clear(), hashes.clear();
        const auto add = [&](int i) {
            if (!nodes[i].weight || std::exchange(nodes[i].stamp, p) == p) return;
            __builtin_prefetch(lists.data() + nodes[i].begin);
            delist(i), clique.push_back(i);
        };
        const int* list = lists.data() + nodes[p].begin;
        for (int k = 0; k < nodes[p].elements; ++k) {
            Node& element = nodes[list[k]];
            if (element.parent >= 0) continue;
            for (int m = 0; m < element.length; ++m) add(members[element.begin + m]);
            element.parent = p, steps += element.length;
        }
        for (int k = nodes[p].elements; k < nodes[p].length; ++k) add(list[k]);
        nodes[p].elements = -1;
    }

    // Leaving these stale divides the search's time by 4 to 6 on crossed random effects and by up to
    // 2 on networks. Other nodes' degrees then count a hub more than once, which changed the factor's
    // flops by -7% to +11%.
    bool is_hub(const Node& node, int64_t pivot_degree, int pivot_rows) const {
        return node.length > 32 && node.length > int(clique.size()) && node.degree - pivot_rows > 8 * pivot_degree;
    }

    void new_mark() {
        if (mark == INT32_MAX) std::fill(seen.begin(), seen.end(), mark = -1);
        ++mark;
    }

    // Makes a stale list into live elements and live neighbours again, each once, and without p.
    void repair(int i, int p) {
        Node& node = nodes[i];
        int *list = lists.data() + node.begin, kept = 0;
        new_mark(), seen[p] = mark, node.elements = 0, steps += node.length;
        for (int k = 0; k < node.length; ++k) {
            int j = list[k];
            if (nodes[j].weight) list[kept++] = j;
            if (nodes[j].elements >= 0) continue;
            while (seen[j] != mark && nodes[j].parent >= 0) seen[j] = mark, j = nodes[j].parent;
            if (std::exchange(seen[j], mark) != mark) list[kept++] = list[node.elements], list[node.elements++] = j;
        }
        node.length = kept, node.degree = live, node.stale = false;
    }

    // Gives a stale node its true degree.
    void refresh(int i) {
        repair(i, i);
        Node& node = nodes[i];
        const int* list = lists.data() + node.begin;
        const auto add = [&](int j) { node.degree += std::exchange(seen[j], mark) != mark ? nodes[j].weight : 0; };
        node.degree = 0;
        for (int k = 0; k < node.elements; ++k) {
            const Node& element = nodes[list[k]];
            for (int m = 0; m < element.length; ++m) add(members[element.begin + m]);
            steps += element.length;
        }
        for (int k = node.elements; k < node.length; ++k) add(list[k]);
        enlist(i);
    }

    // Takes i's weight from what its elements have outside the clique of p.
    void meet_elements(int i, int p) {
        if (nodes[i].stale) repair(i, p);
        const int *list = lists.data() + nodes[i].begin, weight = nodes[i].weight;
        for (int k = 0, elements = nodes[i].elements; k < elements; ++k) {
            Node& element = nodes[list[k]];
            element.outside = (element.stamp == p ? element.outside : element.degree) - weight;
            element.stamp = p;
        }
    }

    // Rewrites i's list and bounds its degree outside the clique. With none it goes with the pivot,
    // and its weight is returned.
    int prune(int i, int p) {
        Node& node = nodes[i];
        int *list = lists.data() + node.begin, kept = 0;
        int64_t degree = 0;
        uint64_t hash = 0;
        steps += node.length + node.elements;
        for (int k = 0; k < node.elements; ++k) {
            Node& element = nodes[list[k]];
            if (element.parent < 0 && !element.outside) element.parent = p;
            if (element.parent < 0) degree += element.outside, hash += list[kept++] = list[k];
        }
        const int elements = kept;
        for (int k = node.elements; k < node.length; ++k) {
            const Node& other = nodes[list[k]];
            if (other.weight && other.stamp != p) degree += other.weight, hash += list[kept++] = list[k];
        }
        if (!kept) return node.parent = p, std::exchange(node.weight, 0);
        // There is room, as the list has lost the pivot or one of its elements.
        list[kept] = list[elements], list[elements] = p;
        node.length = kept + 1, node.elements = elements + 1;
        node.degree = int(std::min<int64_t>(node.degree, degree));
        hashes.push_back({hash, i});
        return 0;
    }

    void merge_twins() {
        std::sort(hashes.begin(), hashes.end());
        for (size_t a = 0; a + 1 < hashes.size(); ++a) {
            Node& node = nodes[hashes[a].second];
            if (!node.weight || hashes[a + 1].first != hashes[a].first) continue;
            new_mark();
            for (int k = 0; k < node.length; ++k) seen[lists[node.begin + k]] = mark;
            for (size_t b = a + 1; b < hashes.size() && hashes[b].first == hashes[a].first; ++b) {
                Node& twin = nodes[hashes[b].second];
                const int* list = lists.data() + twin.begin;
                ++steps;
                if (twin.weight && twin.length == node.length &&
                    std::all_of(list, list + twin.length, [&](int j) { return seen[j] == mark; }))
                    node.weight += std::exchange(twin.weight, 0), twin.parent = hashes[a].second;
            }
        }
    }
};

// The pattern must be symmetric. Gives whether the order was found, the entries of L so far, and
// the sum of its columns' squared lengths.
std::tuple<bool, double, double> minimum_degree(In<int> indptr, In<int> indices, double entries,
                                                double flops, double steps, Out<int> order) {
    require(order.size() + 1 == indptr.size(), "there must be a place for each row");
    Ordering ordering(int(order.size()), indptr.data(), indices.data());
    Pulse pulse(1);
    while (!ordering.done() && ordering.entries <= entries && ordering.flops <= flops && ordering.steps <= steps) {
        const double before = ordering.steps;
        ordering.eliminate();
        pulse.advance(0, 100 + 5 * (ordering.steps - before));
    }
    if (ordering.done()) ordering.write(order.data());
    return {ordering.done(), ordering.entries, ordering.flops};
}

}  // namespace

MUB_BIND(m) {
    const auto a = nb::arg().noconvert();
    m.def("minimum_degree", minimum_degree, a, a, a, a, a, a, WithoutGil());
}
