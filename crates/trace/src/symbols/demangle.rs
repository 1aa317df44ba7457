//! The names of Rust and C++ as their programmers wrote them.

use cpp_demangle::DemangleOptions;

pub fn demangle(name: &str) -> String {
    match rustc_demangle::try_demangle(name) {
        Ok(rust) => format!("{rust:#}"),
        Err(_) => demangle_cpp(name).unwrap_or_else(|| name.into()),
    }
}

fn demangle_cpp(name: &str) -> Option<String> {
    // Without this, a C function named `f` would be taken for the type `float`.
    if !name.starts_with("_Z") {
        return None;
    }
    let options = DemangleOptions::new().no_params().no_return_type();
    let symbol = cpp_demangle::Symbol::new(name).ok()?;
    symbol.demangle(&options).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_of_rust_and_cpp_are_demangled_and_those_of_c_are_kept() {
        let names = [
            "_ZN4core3fmt5write17h0123456789abcdefE",
            "_ZN5shape4areaEi",
            "f",
        ];
        assert_eq!(
            names.map(demangle),
            ["core::fmt::write", "shape::area", "f"]
        );
    }
}
