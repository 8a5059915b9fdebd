package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"unicode/utf8"

	"github.com/google/uuid"
)

const maxDataSize = 64 << 20

// data is the content of a -data file. Every member is optional.
type data struct {
	TaskInstances []taskInstance        `json:"task_instances"`
	Callbacks     []callback            `json:"callbacks"`
	Variables     map[string]variable   `json:"variables"`
	Connections   map[string]connection `json:"connections"`
	Users         users                 `json:"users"`
}

type taskInstance struct {
	ID     string `json:"id"`
	DagID  string `json:"dag_id"`
	RunID  string `json:"run_id"`
	TaskID string `json:"task_id"`
	Team   string `json:"team"`   // the first team among a Dag's tasks owns that Dag's XComs
	Bundle string `json:"bundle"` // of its Dag, for -policy
}

type callback struct {
	ID string `json:"id"`
}

// A variable is written as its value, or as {"value": ..., "team": ...}.
type variable struct {
	Value *string `json:"value"`
	Team  string  `json:"team"`
}

func (v *variable) UnmarshalJSON(text []byte) error {
	if text[0] != '{' {
		return json.Unmarshal(text, &v.Value)
	}
	type plain variable
	return decodeStrictly(text, (*plain)(v))
}

type connection struct {
	ID       string  `json:"conn_id"`
	Type     string  `json:"conn_type"`
	Host     *string `json:"host"`
	Schema   *string `json:"schema"`
	Login    *string `json:"login"`
	Password *string `json:"password"`
	Port     *int    `json:"port"`
	Extra    *string `json:"extra"`
	Team     string  `json:"team,omitempty"`
}

func loadData(path string) (*data, error) {
	if info, err := os.Stat(path); err == nil && info.Size() > maxDataSize {
		return nil, fmt.Errorf("%s is larger than the limit of 64 MiB", path)
	}
	text, err := os.ReadFile(path) //nolint:gosec // The operator names the file.
	if err != nil {
		return nil, err
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, fmt.Errorf("%s looks like UTF-16 or UTF-32; save it as UTF-8", path)
	}
	// encoding/json would turn each such byte into U+FFFD, in a password too.
	if line := slices.IndexFunc(bytes.Split(text, []byte("\n")), func(line []byte) bool { return !utf8.Valid(line) }); line >= 0 {
		return nil, fmt.Errorf("%s: line %d is not UTF-8, perhaps a Windows code page; save the file as UTF-8", path, line+1)
	}
	var d data
	if err := decodeStrictly(bytes.TrimPrefix(text, []byte("\ufeff")), &d); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if err := d.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &d, nil
}

// decodeStrictly refuses unknown members, since a misspelt "team" would open a resource to all.
func decodeStrictly[T any](text []byte, into *T) error {
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	err := dec.Decode(into)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("not valid JSON on line %d", 1+bytes.Count(text[:min(int(syntax.Offset), len(text))], []byte("\n")))
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the JSON is empty or cut short")
	}
	if _, end := dec.Token(); err == nil && !errors.Is(end, io.EOF) {
		return errors.New("more text follows the JSON object")
	}
	return err
}

// check also puts the ids in the form that tokens and paths use.
func (d *data) check() error {
	seen := map[uuid.UUID]bool{}
	checkID := func(text *string) error {
		id, err := uuid.Parse(*text)
		if err != nil || seen[id] {
			return fmt.Errorf("the id %q is not a UUID, or is used twice", *text)
		}
		*text, seen[id] = id.String(), true
		return nil
	}
	for i := range d.TaskInstances {
		if err := checkID(&d.TaskInstances[i].ID); err != nil {
			return fmt.Errorf("task_instances[%d]: %w", i, err)
		}
	}
	for i := range d.Callbacks {
		if err := checkID(&d.Callbacks[i].ID); err != nil {
			return fmt.Errorf("callbacks[%d]: %w", i, err)
		}
	}
	return d.Users.check()
}
