use super::*;

/// A folder with an open audit file, which is removed when the test ends.
struct Fixture {
    folder: tempfile::TempDir,
    path: PathBuf,
    output: AuditFile,
}

impl Fixture {
    fn new(content: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("audit.log");
        if !content.is_empty() {
            fs::write(&path, content).unwrap();
        }
        let settings = AuditFileSettings {
            file: path.clone(),
            file_mode: None,
        };
        let output = AuditFile::open(&settings, Arc::default(), || "rules\n".into()).unwrap();
        Self {
            folder,
            path,
            output,
        }
    }

    fn write(&mut self, lines: &str) -> Result<(), WriteError> {
        self.output.write_batch(&mut Batch {
            bytes: lines.into(),
            written: 0,
        })
    }

    fn content(&self) -> String {
        fs::read_to_string(&self.path).unwrap()
    }
}

#[test]
fn a_new_file_is_private() {
    let fixture = Fixture::new("");
    assert_eq!(fs::metadata(&fixture.path).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn an_existing_file_is_appended_to_on_a_new_line() {
    for content in ["old\n", "old"] {
        let mut fixture = Fixture::new(content);
        fixture.write("new\n").unwrap();
        assert_eq!(fixture.content(), "old\nnew\n");
    }
}

#[test]
fn a_renamed_file_is_followed_by_one_that_starts_with_the_rules() {
    let mut fixture = Fixture::new("");
    let rotated = fixture.folder.path().join("audit.log.1");
    fixture.write("one\n").unwrap();
    fs::rename(&fixture.path, &rotated).unwrap();
    fixture.write("two\n").unwrap();
    assert_eq!(fs::read_to_string(rotated).unwrap(), "one\n");
    assert_eq!(fixture.content(), "rules\ntwo\n");
}

#[test]
fn reopening_the_same_file_adds_nothing() {
    let mut fixture = Fixture::new("one\n");
    fixture.output.should_reopen.store(true, Ordering::Relaxed);
    fixture.write("two\n").unwrap();
    assert_eq!(fixture.content(), "one\ntwo\n");
}

#[test]
fn a_missing_folder_is_an_error_until_it_is_back() {
    let mut fixture = Fixture::new("");
    fs::remove_dir_all(&fixture.folder).unwrap();
    let error = fixture.write("").unwrap_err().to_string();
    assert!(error.starts_with("cannot open the file: No such file"));
    assert!(check_audit_file(&fixture.path).is_err());

    fs::create_dir(&fixture.folder).unwrap();
    assert!(check_audit_file(&fixture.path).is_ok());
    assert!(!fixture.path.exists());
    fixture.write("one\n").unwrap();
    assert_eq!(fixture.content(), "rules\none\n");
}

#[test]
fn a_batch_is_written_again_after_a_failed_sync() {
    let mut fixture = Fixture::new("");
    let mut batch = Batch {
        bytes: "one\n".into(),
        written: 4,
    };
    fixture.output.has_failed_sync = true;
    fixture.output.write_batch(&mut batch).unwrap();
    assert_eq!(fixture.content(), "one\n");
}

#[test]
fn a_read_only_file_system_names_the_units_setting() {
    let error = failed_to("open", &ErrorKind::ReadOnlyFilesystem.into());
    assert!(error.to_string().ends_with("ReadWritePaths"));
}
