//! Kernels as other distributions build, package and install them, made from the one that the tests use.

use crate::{
    files::shell,
    harness::{Ran, Scratch, cache, engines, text},
    network,
};
use serde_json::json;
use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, SystemTime},
};

pub struct Installed {
    pub image: PathBuf,
    release: String,
    modules: PathBuf,
}

/// Where a bzImage has its release.
fn release_offset(image: &[u8]) -> usize {
    usize::from(u16::from_le_bytes([image[0x20e], image[0x20f]])) + 512
}

impl Installed {
    pub fn default_kernel() -> Self {
        let image = tracefan_record::find_kernel(&cache(), || false).unwrap();
        let bytes = fs::read(&image).unwrap();
        let mut words = bytes[release_offset(&bytes)..].split(|&byte| byte == b' ');
        let release = String::from_utf8(words.next().unwrap().into()).unwrap();
        let places = image.ancestors().flat_map(|root| {
            ["lib/modules", "usr/lib/modules"].map(|modules| root.join(modules).join(&release))
        });
        let modules = places.into_iter().find(|place| place.is_dir()).unwrap();
        Self {
            image,
            release,
            modules,
        }
    }

    fn list(&self, name: &str) -> String {
        fs::read_to_string(self.modules.join(name)).unwrap()
    }

    /// Gives a file that `finit_module` takes. It is empty if the module is built in.
    pub fn unpack_module(&self, name: &str, scratch: &Scratch) -> PathBuf {
        let script = r#"for file in $(find "$0" -name "$1.ko*"); do case $file in
            *.xz) xz -dc "$file";; *.zst) zstd -dc "$file";; *) cat "$file";; esac; done"#;
        let directory = self.modules.to_str().unwrap();
        scratch.write(
            name,
            scratch.on_host(&["sh", "-c", script, directory, name]),
        );
        scratch.path(name)
    }

    /// Makes `directory` that of the modules, without those whose path has `withheld`.
    fn link_modules(&self, directory: &Path, withheld: &str) {
        fs::create_dir_all(directory).unwrap();
        symlink(self.modules.join("kernel"), directory.join("kernel")).unwrap();
        let order = self.list("modules.order");
        let kept: Vec<_> = order.lines().filter(|it| !it.contains(withheld)).collect();
        fs::write(directory.join("modules.order"), kept.join("\n")).unwrap();
        fs::write(
            directory.join("modules.builtin"),
            self.list("modules.builtin"),
        )
        .unwrap();
    }

    /// The image with another first digit in its header's release, and that release. So the host's own
    /// modules are not found for it.
    fn renamed(&self, digit: char) -> (Vec<u8>, String) {
        let mut image = fs::read(&self.image).unwrap();
        let offset = release_offset(&image);
        image[offset] = digit as u8;
        (image, format!("{digit}{}", &self.release[1..]))
    }
}

fn put(path: &Path, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}

/// tracefan on a host whose kernels are those in `system`, with a cache of its own.
fn on_system(scratch: &Scratch, arguments: &str) -> Command {
    let mut command = scratch.command(arguments);
    command.env("TRACEFAN_SYSROOT", scratch.path("system"));
    command.env("TRACEFAN_CACHE", scratch.path("cache"));
    command
}

fn doctor(scratch: &Scratch) -> Ran {
    scratch.finish(&mut on_system(scratch, "doctor"))
}

/// A repository as Ubuntu's, in which the modules are a package of their own. Gives apt's configuration.
fn ubuntu_repository(scratch: &Scratch, kernel: &Installed) -> PathBuf {
    let (image, release) = kernel.renamed('1');
    let tree = |package: &str| scratch.path("trees").join(package);
    let [meta, signed, modules] = [
        "linux-image-virtual".into(),
        format!("linux-image-{release}"),
        format!("linux-modules-{release}"),
    ];
    put(
        &tree(&signed).join(format!("boot/vmlinuz-{release}")),
        image,
    );
    let directory = format!("lib/modules/{release}");
    for list in ["modules.order", "modules.builtin"] {
        put(
            &tree(&modules).join(&directory).join(list),
            kernel.list(list),
        );
    }
    let files = crate::fixture::files_below(&kernel.modules.join("kernel"));
    for file in files {
        let path = file.strip_prefix(&kernel.modules).unwrap();
        let has = |word: &str| path.to_str().unwrap().contains(word);
        if ["virtio", "fuse", "overlay", "failover", "dim"]
            .into_iter()
            .any(has)
        {
            put(
                &tree(&modules).join(&directory).join(path),
                fs::read(&file).unwrap(),
            );
        }
    }

    let mut index = String::new();
    fs::create_dir(scratch.path("pool")).unwrap();
    for (package, depends) in [
        (&meta, signed.clone()),
        (&signed, format!("kmod, linux-base, {modules}")),
        (
            &modules,
            format!("{signed} | linux-image-unsigned-{release}"),
        ),
    ] {
        let control = format!(
            "Package: {package}\nVersion: 1\nArchitecture: amd64\nDepends: {depends}\nMaintainer: none\nDescription: none\n"
        );
        put(&tree(package).join("DEBIAN/control"), &control);
        let source = format!("trees/{package}");
        let archive = format!("pool/{package}.deb");
        scratch.on_host(&["dpkg-deb", "-Znone", "--build", &source, &archive]);
        let size = fs::metadata(scratch.path(&archive)).unwrap().len();
        let sum = String::from_utf8(scratch.on_host(&["sha256sum", &archive])).unwrap();
        index += &format!(
            "{control}Filename: ./{package}.deb\nSize: {size}\nSHA256: {}\n\n",
            &sum[..64]
        );
    }
    scratch.write("pool/Packages", index);
    let source = format!(
        "deb [trusted=yes] copy:{} ./\n",
        scratch.path("pool").display()
    );
    put(&scratch.path("apt/etc/apt/sources.list"), source);
    let root = scratch.path("apt");
    scratch.write(
        "apt.conf",
        format!("Dir {root:?};\nAPT::Sandbox::User \"root\";\n"),
    );
    scratch.path("apt.conf")
}

#[test]
fn ubuntus_modules_are_fetched_too() {
    let scratch = Scratch::new();
    let kernel = Installed::default_kernel();
    let configuration = ubuntu_repository(&scratch, &kernel);
    scratch.write("input", "of the host");
    let record = || {
        let mut record = on_system(&scratch, "record --force --memory 256M -- cat input");
        scratch
            .finish(record.env("APT_CONFIG", &configuration))
            .succeeded()
    };
    let ran = record();
    assert!(
        ran.text() == "of the host" && ran.stderr.contains("fetching"),
        "{}",
        ran.stderr
    );
    assert_eq!(doctor(&scratch).json["missing_drivers"], json!([]));
    assert!(!record().stderr.contains("fetching"));
}

#[test]
fn a_kernel_without_virtio_mmio_gets_files_disks_and_the_network_over_pci() {
    let scratch = Scratch::new();
    let kernel = Installed::default_kernel();
    if kernel.list("modules.builtin").contains("virtio_mmio") {
        return eprintln!("SKIPPED: this kernel's virtio_mmio cannot be withheld");
    }
    // Installed as on RHEL and Fedora.
    let directory = format!("usr/lib/modules/{}", kernel.release);
    kernel.link_modules(&scratch.path(&directory), "virtio_mmio");
    let flag = format!("--kernel {directory}/vmlinuz");
    fs::copy(&kernel.image, scratch.path(&directory).join("vmlinuz")).unwrap();

    let data = text(1 << 20);
    scratch.write("first", &data[..1 << 19]);
    scratch.write("second", &data[1 << 19..]);
    for engine in engines() {
        let flags = format!("{flag} --engine {engine} --disk first --disk second --share .");
        let script = "cat /dev/vda /dev/vdb >both; ls /sys/bus/pci/drivers/virtio-pci | grep 0000";
        let ran = shell(&scratch, &flags, script);
        assert_eq!(ran.text(), "0000:00:00.0\n0000:00:01.0\n0000:00:02.0\n");
        assert!(fs::read(scratch.path("both")).unwrap() == data);
        fs::remove_file(scratch.path("both")).unwrap();
    }

    let [port, _] = network::free_ports();
    let mut server = network::serve(&scratch, &format!("{flag} --forward {port}:7"), 1);
    assert!(network::ask(port, &data) == data);
    assert!(server.wait().unwrap().success());
    scratch.run("replay rec").succeeded().verified();
}

#[test]
fn of_several_kernels_the_one_with_drivers_and_btf_is_taken_and_doctor_says_what_one_lacks() {
    let scratch = Scratch::new();
    let kernel = Installed::default_kernel();
    // Each is older than the one before.
    let install = |digit: char, withheld: &str, configuration: Option<&str>| {
        let (image, release) = kernel.renamed(digit);
        let directory = scratch.path("system/usr/lib/modules").join(release);
        kernel.link_modules(&directory, withheld);
        let path = directory.join("vmlinuz");
        put(&path, image);
        let age = Duration::from_secs(digit.into());
        File::open(&path)
            .unwrap()
            .set_modified(SystemTime::now() - age)
            .unwrap();
        if let Some(configuration) = configuration {
            put(&directory.join("config"), configuration);
        }
        let found = doctor(&scratch).succeeded();
        assert_eq!(found.json["kernel"], path.to_str().unwrap());
        found
    };
    let lacking = install('1', "overlay", Some("CONFIG_DEBUG_INFO_BTF=y\n"));
    assert_eq!(lacking.json["missing_drivers"], json!(["overlay"]));
    assert!(lacking.text().contains("MEND   drivers it lacks overlay"));
    let untyped = install('2', "sound", Some("# CONFIG_DEBUG_INFO_BTF is not set\n"));
    assert!(untyped.json["btf"] == false && untyped.text().contains("MEND   BTF"));
    let whole = install('3', "sound", None);
    assert!(whole.json["btf"] == true && whole.json["missing_drivers"] == json!([]));
}

#[test]
fn without_apt_and_a_kernel_doctor_says_how_to_get_one() {
    let scratch = Scratch::new();
    let ran = scratch.finish(on_system(&scratch, "doctor").env("PATH", ""));
    assert_eq!(ran.code, 1);
    for words in ["dnf download", "pacman", "--kernel"] {
        assert!(ran.text().contains(words), "{}", ran.text());
    }
    let mut record = on_system(&scratch, "record -- /bin/true");
    scratch
        .finish(record.env("PATH", ""))
        .failed(125, &["no kernel", "tracefan doctor"]);
}

#[test]
fn a_kernel_whose_symbols_and_tasks_cannot_be_read_gets_warnings() {
    let scratch = Scratch::new();
    crate::fixture::copy_fixture(&scratch);
    for command in ["replay rec --analysis mix", "export rec --format perfetto"] {
        let told = scratch.run(command).succeeded().stderr;
        assert!(
            told.contains("kernel has no kallsyms") && told.contains("kernel has no BTF"),
            "{told}"
        );
    }
    let told = scratch.run("run --analysis mix -- true").succeeded().stderr;
    assert!(!told.contains("warning"), "{told}");
}

#[test]
fn appended_arguments_win_and_an_overlong_line_is_refused() {
    let scratch = Scratch::new();
    let ran = scratch
        .run("record --out rec -- cat /proc/cmdline")
        .succeeded();
    assert!(!ran.text().contains("mitigations") && ran.text().ends_with(" nokaslr\n"));
    scratch
        .run(&format!("record --append {} -- true", "x".repeat(2000)))
        .failed(125, &["--append", "longer"]);

    let flags = format!("{ISOLATION} --force --out rec");
    let ran = scratch
        .run(&format!("record {flags} -- cat /proc/cmdline"))
        .succeeded();
    assert!(ran.text().ends_with(" pti=on audit=1\n") && !ran.text().contains("audit=0"));
    let info = scratch.run("info rec").succeeded();
    assert!(info.text().contains(ran.text()), "{}", info.text());
    assert_eq!(info.json["kernel_command_line"], ran.text().trim_end());
}

const ISOLATION: &str = "--append pti=on --append audit=1";

#[test]
fn with_page_table_isolation_a_run_verifies_and_is_attributed_also_from_a_bundle() {
    let scratch = Scratch::new();
    scratch.write("input", text(200_000));
    for engine in engines() {
        let run = format!(
            "run {ISOLATION} --engine {engine} --force --out rec --interval 20ms --analysis profile"
        );
        let ran = scratch
            .run(&format!("{run} -- xz -T1 -kf input"))
            .succeeded()
            .verified();
        let log = fs::read_to_string(scratch.path("rec/kernel.log")).unwrap();
        assert!(log.contains("page tables isolation: enabled"));
        assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);

        let rows = ran.json["profile"].as_array().unwrap();
        let count = |wanted: &dyn Fn(&str, &str) -> bool| -> f64 {
            let text = |row: &serde_json::Value, key: &str| row[key].as_str().unwrap().to_owned();
            let rows = rows
                .iter()
                .filter(|row| wanted(&text(row, "process"), &text(row, "object")));
            rows.map(|row| row["instructions"].as_f64().unwrap()).sum()
        };
        assert_eq!(
            count(&|process, _| process.is_empty() || process.starts_with('[')),
            0.0
        );
        let compressing = count(&|process, object| process == "xz" && object.contains("liblzma"));
        assert!(
            compressing > ran.number("instructions") / 2.0,
            "{}",
            ran.json
        );

        let part = "--intervals 2.. --analysis profile";
        let local = scratch.run(&format!("replay rec {part}")).succeeded();
        scratch
            .run("pack rec --intervals 2.. --force --out bundle")
            .succeeded();
        let packed = scratch.run(&format!("replay bundle {part}")).succeeded();
        assert_eq!(packed.json["profile"], local.json["profile"]);
    }
}
