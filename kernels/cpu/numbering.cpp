// Numbers the distinct ids of successive batches in order of first appearance.
//
// The ids are 64-bit integers, or names given as spans of a text. They go through an
// open-addressing table that is never over half full. All threads look a batch up, and one thread
// then enters what was not found, in order. Names are compared in full, so two with one hash are
// never merged.
//
// Integers without wide gaps need no table. They are ranked in a bitmap, which stays in cache.
#include <limits>
#include <memory>

#include "cpu/kernels.h"
#include "cpu/text.h"

namespace {

using namespace mub;

template <class T>
using Column = nb::ndarray<const T, nb::ndim<1>, nb::device::cpu>;  // of any stride

constexpr int64_t ahead = 32;  // ids whose slots are on their way from memory

struct Slot {
    uint64_t key;  // the integer, or the name's span among those that are kept
    int32_t rank;  // its number plus one, and so 0 in an empty slot
    uint32_t tag;  // the low bits of a name's hash
};

struct Integers {
    using Id = uint64_t;
    static uint64_t hash(Id id) { return mix(0x243f6a8885a308d3, id) * 0x9e3779b97f4a7c15; }
    Id id_of(uint64_t key) const { return key; }
    bool holds(const Slot& slot, Id id, uint64_t) const { return slot.key == id; }
    uint64_t keep(Id id) { return id; }
    void prefetch(const Slot&) const {}
};

struct Names {
    using Id = Span;
    static uint64_t hash(Id id) { return id.hash() * 0x9e3779b97f4a7c15; }
    Id id_of(uint64_t key) const { return Span(text.data(), text.size(), key); }
    bool holds(const Slot& slot, Id id, uint64_t hash) const {
        return slot.tag == uint32_t(hash) && id_of(slot.key) == id;
    }
    uint64_t keep(Id id) {
        const uint64_t key = text.size() << Span::length_bits | id.length;
        text.insert(text.end(), id.first, id.first + id.length);
        return key;
    }
    void prefetch(const Slot& slot) const {
        __builtin_prefetch(text.data() + (slot.key >> Span::length_bits));
    }
    std::vector<uint8_t> text;
};

template <class Kind>
class Numbering {
  public:
    using Id = typename Kind::Id;
    Kind kind;
    std::vector<uint64_t> keys;  // by number

    Numbering() { rebuild(10); }

    // Sets numbers[i] to the number of id_at(i), for i < size.
    template <class IdAt>
    void add(int64_t size, const IdAt& id_at, int32_t* numbers, int threads) {
        require(bool(slots), "the numbering is closed");
        // What is new in a stretch is looked up twice, so the first stretches are short.
        for (int64_t begin = 0, end; begin < size; begin = end) {
            end = std::min<int64_t>(size, begin + (1 << 18) + keys.size() / 4);
            for_ranges(end - begin, threads, [&](int64_t from, int64_t to) {
                visit_ids(begin + from, begin + to, id_at, [](int64_t) { return true; },
                          [&](int64_t i, Id id, uint64_t hash) {
                              numbers[i] = find(id, hash).rank - 1;
                          });
            });
            visit_ids(begin, end, id_at, [&](int64_t i) { return numbers[i] < 0; },
                      [&](int64_t i, Id id, uint64_t hash) { numbers[i] = enter(id, hash); });
        }
    }

    // Forgets all but the first `count` ids. Later ones never displaced earlier ones, so they can
    // be taken out in reverse order.
    void truncate(size_t count) {
        require(bool(slots), "the numbering is closed");
        for (; keys.size() > count; keys.pop_back()) {
            const Id id = kind.id_of(keys.back());
            find(id, Kind::hash(id)) = Slot{};
        }
    }

    // Frees the table. The ids can still be listed.
    void close() { slots.reset(); }

  private:
    std::unique_ptr<Slot[], void (*)(void*)> slots{nullptr, release};
    int bits = 0;

    size_t home(uint64_t hash) const { return hash >> (64 - bits); }

    Slot& find(Id id, uint64_t hash) const {
        size_t at = home(hash);
        while (slots[at].rank && !kind.holds(slots[at], id, hash))
            at = (at + 1) & ((size_t(1) << bits) - 1);
        return slots[at];
    }

    int32_t enter(Id id, uint64_t hash) {
        Slot& slot = find(id, hash);
        if (slot.rank) return slot.rank - 1;
        if (keys.size() == size_t(std::numeric_limits<int32_t>::max()))
            throw std::overflow_error("too many ids");
        keys.push_back(kind.keep(id));
        slot = {keys.back(), int32_t(keys.size()), uint32_t(hash)};
        if (2 * keys.size() > size_t(1) << bits) rebuild(bits + 1);
        return int32_t(keys.size() - 1);
    }

    // The old table is freed first, so the two are never held together.
    void rebuild(int new_bits) {
        slots.reset();
        slots.reset(static_cast<Slot*>(allocate(sizeof(Slot) << (bits = new_bits))));
        visit_ids(0, keys.size(), [&](int64_t i) { return kind.id_of(keys[i]); },
                  [](int64_t) { return true; },
                  [&](int64_t i, Id id, uint64_t hash) {
                      find(id, hash) = {keys[i], int32_t(i + 1), uint32_t(hash)};
                  });
    }

    // Calls visit(i, id, hash) in order for each wanted i, after asking for the memory it needs.
    template <class IdAt, class Wanted, class Visit>
    void visit_ids(int64_t begin, int64_t end, const IdAt& id_at, const Wanted& wanted,
                   const Visit& visit) {
        int64_t places[ahead], asked = 0, visited = 0;
        uint64_t hashes[ahead];
        const auto visit_next = [&] {
            const int64_t k = visited++ % ahead;
            visit(places[k], id_at(places[k]), hashes[k]);
        };
        for (int64_t i = begin; i < end; ++i) {
            if (!wanted(i)) continue;
            if (asked - visited == ahead) visit_next();
            if (asked >= ahead / 2) kind.prefetch(slots[home(hashes[(asked - ahead / 2) % ahead])]);
            const int64_t k = asked++ % ahead;
            places[k] = i, hashes[k] = Kind::hash(id_at(i));
            const Slot* slot = &slots[home(hashes[k])];
            __builtin_prefetch(slot), __builtin_prefetch(slot + 1);
        }
        while (visited < asked) visit_next();
    }
};

// `numbers` has shape (m, 2).
void add_integers(Numbering<Integers>& self, Column<uint64_t> sources, Column<uint64_t> targets,
                  Out<int32_t> numbers, int threads) {
    require(sources.size() == targets.size() && numbers.size() == 2 * sources.size(),
            "array sizes do not match");
    const uint64_t* const ends[] = {sources.data(), targets.data()};
    const int64_t strides[] = {sources.stride(0), targets.stride(0)};
    const auto id_at = [&](int64_t i) { return ends[i & 1][(i >> 1) * strides[i & 1]]; };
    self.add(numbers.size(), id_at, numbers.data(), threads);
}

void copy_integers(const Numbering<Integers>& self, Out<uint64_t> ids) {
    require(ids.size() == self.keys.size(), "array sizes do not match");
    std::copy(self.keys.begin(), self.keys.end(), ids.data());
}

void add_names(Numbering<Names>& self, In<uint8_t> text, In<uint64_t> spans, Out<int32_t> numbers,
               int threads) {
    require(numbers.size() == spans.size(), "array sizes do not match");
    const auto id_at = [bytes = text.data(), size = text.size(), span = spans.data()](int64_t i) {
        return Span(bytes, size, span[i]);
    };
    self.add(numbers.size(), id_at, numbers.data(), threads);
}

// Returns the names from number `first` on, which must be UTF-8.
nb::list list_names(const Numbering<Names>& self, size_t first) {
    nb::list names;
    for (size_t i = first; i < self.keys.size(); ++i) {
        const Span name = self.kind.id_of(self.keys[i]);
        names.append(nb::str(reinterpret_cast<const char*>(name.first), name.length));
    }
    return names;
}

// Sets bit `id` for each id.
void mark_ids(In<int32_t> ids, Out<uint64_t> bitmap, int threads) {
    for_ranges(ids.size(), threads, [&](int64_t begin, int64_t end) {
        const int32_t* given = ids.data();
        uint64_t *words = bitmap.data(), size = bitmap.size();
        for (int64_t i = begin; i < end; ++i) {
            const uint64_t id = given[i], bit = uint64_t(1) << id % 64;
            require(id / 64 < size, "an id is beyond the bitmap");
            if (!(__atomic_load_n(words + id / 64, __ATOMIC_RELAXED) & bit))
                __atomic_fetch_or(words + id / 64, bit, __ATOMIC_RELAXED);
        }
    });
}

// The baseline instruction set has no population count, and the library's is a slow call.
uint64_t count_bits(uint64_t x) {
    x -= x >> 1 & 0x5555555555555555;
    x = (x & 0x3333333333333333) + (x >> 2 & 0x3333333333333333);
    return ((x + (x >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

// Replaces each id by the number of bits that are set below its own.
void rank_ids(Out<int32_t> ids, In<uint64_t> bitmap, int threads) {
    std::vector<uint32_t> before(bitmap.size() + 1);
    for (size_t w = 0; w < bitmap.size(); ++w)
        before[w + 1] = before[w] + count_bits(bitmap.data()[w]);
    for_ranges(ids.size(), threads, [&](int64_t begin, int64_t end) {
        const uint64_t *words = bitmap.data(), size = bitmap.size();
        for (int32_t *at = ids.data() + begin, *stop = at + (end - begin); at < stop; ++at) {
            const uint64_t id = *at, w = id / 64, below = (uint64_t(1) << id % 64) - 1;
            require(w < size, "an id is beyond the bitmap");
            *at = int32_t(before[w] + count_bits(words[w] & below));
        }
    });
}

// Replaces each number by its entry in `table`.
void renumber(Out<int32_t> numbers, In<int32_t> table, int threads) {
    for_ranges(numbers.size(), threads, [&](int64_t begin, int64_t end) {
        const int32_t* entry = table.data();
        const size_t size = table.size();
        for (int32_t *at = numbers.data() + begin, *stop = at + (end - begin); at < stop; ++at) {
            require(size_t(*at) < size, "a number is beyond the table");
            *at = entry[*at];
        }
    });
}

template <class Kind>
nb::class_<Numbering<Kind>> bind_class(nb::module_& m, const char* name) {
    return nb::class_<Numbering<Kind>>(m, name)
        .def(nb::init<>())
        .def("__len__", [](const Numbering<Kind>& self) { return self.keys.size(); });
}

}  // namespace

MUB_BIND(m) {
    bind_class<Integers>(m, "IntegerNumbering")
        .def("add", add_integers, WithoutGil())
        .def("copy_to", copy_integers);
    bind_class<Names>(m, "NameNumbering")
        .def("add", add_names, WithoutGil())
        .def("truncate", &Numbering<Names>::truncate)
        .def("close", &Numbering<Names>::close)
        .def("listed", list_names);
    m.def("mark_ids", mark_ids, WithoutGil());
    m.def("rank_ids", rank_ids, nb::arg().noconvert(), nb::arg(), nb::arg(), WithoutGil());
    m.def("renumber", renumber, nb::arg().noconvert(), nb::arg(), nb::arg(), WithoutGil());
}
