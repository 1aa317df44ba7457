//! The names of Rust and C++ as their programmers wrote them.

use cpp_demangle::DemangleOptions;

/// Without the parameters of C++.
pub fn demangle(name: &str) -> String {
    demangle_with(name, DemangleOptions::new().no_params())
}

/// With the parameters of C++, which tell overloads apart.
pub fn signature(name: &str) -> String {
    match name.strip_suffix("@plt") {
        Some(target) => signature(target) + "@plt",
        None => demangle_with(name, DemangleOptions::new()),
    }
}

fn demangle_with(name: &str, options: DemangleOptions) -> String {
    match rustc_demangle::try_demangle(name) {
        Ok(rust) => format!("{rust:#}"),
        Err(_) => demangle_cpp(name, options).unwrap_or_else(|| name.into()),
    }
}

fn demangle_cpp(name: &str, options: DemangleOptions) -> Option<String> {
    // Without this, a C function named `f` would be taken for the type `float`.
    if !name.starts_with("_Z") {
        return None;
    }
    let options = options.no_return_type();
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
            names.map(signature),
            ["core::fmt::write", "shape::area(int)", "f"]
        );
    }
}
