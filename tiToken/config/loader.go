package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/execauth/execauth/internal/textfile"
)

// A loader is the state of one Load. It goes on after a fault, to report them all.
type loader struct {
	opts Options
	env  environment

	path       string
	file       iniFile
	fileBroken bool

	inserted map[string]bool // names that settings take their text from, which are therefore not strays

	values   []Value
	warnings []string
	faults   []error
}

// newLoader reads the file. A fault in it is among the loader's faults.
func newLoader(opts Options) *loader {
	if opts.Environ == nil {
		opts.Environ = os.Environ()
	}
	l := &loader{opts: opts, env: newEnvironment(opts.Environ), inserted: map[string]bool{}}
	l.readFile()
	return l
}

func (l *loader) fail(v value, err error) {
	if v.isPadded() { // It is the likely cause, and a Load that fails shows no warning.
		err = fmt.Errorf("%s: %w", padding, err)
	}
	l.faults = append(l.faults, fmt.Errorf("%s: %w", v, err))
}

func (l *loader) warn(v value, warning string) {
	l.warnings = append(l.warnings, v.String()+": "+warning)
}

func (l *loader) record(v value, text string) {
	l.values = append(l.values, Value{Name: v.setting.String(), Source: v.source, Text: text})
}

func (l *loader) readFile() {
	path, source, err := l.findFile()
	var data []byte
	if err == nil {
		data, err = textfile.Read(path, textfile.MaxSize)
	}
	if missing := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR); missing && source == fromDefault {
		l.values = append(l.values, Value{Name: "file", Source: source, Text: path + " (not found)"})
		return
	}
	if err == nil {
		data, err = textfile.Decode(data)
	}
	if err != nil {
		l.faults, l.fileBroken = append(l.faults, fmt.Errorf("the settings file (%s): %w", source, err)), true
		return
	}

	l.values = append(l.values, Value{Name: "file", Source: source, Text: path})
	var faults []error
	l.path = path
	l.file, faults = parseINI(string(data))
	for _, fault := range faults {
		l.faults, l.fileBroken = append(l.faults, fmt.Errorf("%s:%w", path, fault)), true
	}
}

func (l *loader) findFile() (path, source string, err error) {
	if l.opts.File != "" {
		return l.opts.File, "named", nil
	}
	if named, ok := l.env["AIRFLOW_CONFIG"]; ok {
		path, err = l.env.expand(named)
		return path, "AIRFLOW_CONFIG", err
	}
	home, ok := l.env["AIRFLOW_HOME"]
	if !ok {
		home = "~/airflow"
	}
	home, err = l.env.expand(home)
	return filepath.Join(home, "airflow.cfg"), fromDefault, err
}
