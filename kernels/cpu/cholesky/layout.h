// Where a supernodal Cholesky factor keeps its entries, and how its work is shared among threads.
//
// Supernode J has a run of columns, and a sorted list of rows that begins with those columns. Its
// panel is a column-major array of height by width, whose upper triangle has no meaning. Rows and
// columns are numbered in the postorder of elimination_tree.cpp, so descendants come first. Row
// numbers have 32 bits, and offsets into the lists and the panels have 64.
//
// Small subtrees are independent, and are dealt out to our threads. The supernodes above them, the
// top, go one at a time with BLAS's threads. The cut does not depend on the number of threads.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "cpu/cholesky/blocks.h"
#include "cpu/kernels.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

// Rough nanoseconds of a product, which serve only to balance threads and to report progress.
inline double product_work(double m, double n, double k) { return 30 + m * n * (0.5 + k / 25); }

// Zeroed memory, in huge pages if it is large.
template <class T>
struct Workspace {
    std::unique_ptr<T, void (*)(void*)> memory{nullptr, release};
    int64_t size = 0;

    T* at_least(int64_t wanted) {
        if (wanted > size) memory.reset(), memory.reset(static_cast<T*>(allocate(wanted * sizeof(T)))), size = wanted;
        return memory.get();
    }
};

struct Supernode {
    int begin, width, height, parent = -1;
    int64_t rows, values;  // the offsets of its list of rows and of its panel
    bool top = false;

    int64_t size() const { return int64_t(width) * height; }
    double work() const { return product_work(height, width, width); }
};

// Rows `begin` to `end` in the list of supernode `source` are columns of one later supernode.
struct Update {
    int source, begin, end;
};

struct Layout {
    int n;
    std::vector<int> order, place, owner, rows;  // `owner` has each column's supernode
    std::vector<Supernode> nodes;
    std::vector<Update> updates;  // supernode J's are from update_starts[J] to update_starts[J + 1]
    std::vector<int64_t> update_starts;
    std::vector<int> top;
    std::vector<std::pair<int, int>> forests;  // runs of supernodes that are whole subtrees
    int64_t stored = 0, in_top = 0, largest = 0;  // the numbers in all panels, the top's, and the largest
    double work = 0;

    Layout(In<int> indptr, In<int> indices, In<int> given, In<int> begins, In<int> heights)
        : n(int(given.size())), order(given.data(), given.data() + n), place(n), owner(n), nodes(heights.size()) {
        require(indptr.size() == given.size() + 1 && begins.size() == heights.size() + 1 &&
                    begins.data()[heights.size()] == n,
                "the arrays' sizes do not fit together");
        for (int j = 0; j < n; ++j) place[order[j]] = j;
        int64_t listed = 0;
        for (int J = 0; J < count(); ++J) {
            Supernode& node = nodes[J];
            node.begin = begins.data()[J], node.width = begins.data()[J + 1] - node.begin;
            node.height = heights.data()[J], node.rows = listed, node.values = stored;
            require(node.height >= node.width, unsymmetric);
            listed += node.height, stored += node.size(), largest = std::max(largest, node.size());
            std::fill_n(owner.begin() + node.begin, node.width, J);
        }
        rows.resize(listed);
        updates.reserve(listed - n), update_starts.reserve(count() + 1);  // only what is used is touched
        list_rows(indptr.data(), indices.data());
        cut();
    }

    static constexpr const char* unsymmetric = "the pattern must be symmetric, and the one that was analysed";
    int count() const { return int(nodes.size()); }
    const int* rows_of(const Supernode& node) const { return rows.data() + node.rows; }
    // Starting a thread takes about as long as 0.1 ms of work.
    int useful(int threads) const { return work < 1e6 ? 1 : threads; }

    double work_of(const Update& update) const {
        const Supernode& source = nodes[update.source];
        return product_work(source.height - update.begin, update.end - update.begin, source.width);
    }

  private:
    // Row i is in each supernode on the paths from its entries in A up to its own. Taking the rows
    // in order leaves every list sorted, and meets the updates in the order of their targets.
    void list_rows(const int* starts, const int* columns) {
        struct Filling {
            int length = 0, last_row = -1;
            int64_t update = -1;
        };
        std::vector<Filling> lists(count());
        std::vector<int> owner_by_row(n);
        for (int j = 0; j < n; ++j) owner_by_row[order[j]] = owner[j];
        Pulse pulse(1);
        for (int J = 0; J < count(); ++J) {
            const Supernode& target = nodes[J];
            update_starts.push_back(updates.size());
            for (int i = target.begin; i < target.begin + target.width; ++i) {
                rows[target.rows + lists[J].length++] = i;
                pulse.advance(0, 20.0 * (starts[order[i] + 1] - starts[order[i]]));
                if (i + 8 < n) __builtin_prefetch(columns + starts[order[i + 8]]);
                for (int p = starts[order[i]]; p < starts[order[i] + 1]; ++p)
                    for (int D = owner_by_row[columns[p]]; D < J && lists[D].last_row != i; D = nodes[D].parent) {
                        Filling& list = lists[D];
                        require(list.length < nodes[D].height, unsymmetric);
                        if (nodes[D].parent < 0) nodes[D].parent = J;
                        if (list.last_row < target.begin)
                            list.update = updates.size(), updates.push_back({D, list.length, 0});
                        rows[nodes[D].rows + list.length++] = list.last_row = i;
                        updates[list.update].end = list.length;
                    }
            }
        }
        update_starts.push_back(updates.size());
        for (int J = 0; J < count(); ++J) require(lists[J].length == nodes[J].height, unsymmetric);
    }

    // A subtree has a small share of the work, so that threads end together, and at most 0.1 s of it.
    void cut() {
        std::vector<double> below(count());
        for (const Update& update : updates) below[update.source] += work_of(update);
        for (int J = 0; J < count(); ++J) {
            below[J] += nodes[J].work();
            (nodes[J].parent < 0 ? work : below[nodes[J].parent]) += below[J];
        }
        const double most = std::min(work / 12, 1e8);
        double gathered = 0;
        for (int J = 0, begin = 0; J < count(); ++J) {
            const int parent = nodes[J].parent;
            if ((nodes[J].top = below[J] > most)) {
                top.push_back(J), in_top += nodes[J].size(), begin = J + 1;
            } else if (parent < 0 || below[parent] > most) {
                gathered += below[J];
                if (gathered > most / 8 || J + 1 == count() || below[J + 1] > most)
                    forests.push_back({begin, J + 1}), begin = J + 1, gathered = 0;
            }
        }
    }
};

// A factor is a layout, with the panels that the Python caller owns.
template <class T>
struct Panels {
    const Layout& layout;
    const Routines& blas;
    T* values;

    View<T> of(const Supernode& node) const { return {values + node.values, node.height}; }
};

}  // namespace mub::cholesky
