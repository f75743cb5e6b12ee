// The extension's entry point, which adds what each file has registered with MUB_BIND.
#include <vector>

#include "cpu/binding.h"

static std::vector<void (*)(nb::module_&)>& bindings() {
    static std::vector<void (*)(nb::module_&)> all;
    return all;
}

bool mub::add_bindings(void (*bind)(nb::module_&)) {
    bindings().push_back(bind);
    return true;
}

NB_MODULE(_native, m) {
    nb::set_leak_warnings(false);  // the loaded backend lives until the interpreter exits
    for (auto bind : bindings()) bind(m);
}
