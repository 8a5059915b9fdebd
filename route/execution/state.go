package execution

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/execauth/execauth/middleware/policy"
)

const maxStateAccesses = 10_000

// parseState returns the assets that a change of state emits events for, and the trigger that it
// defers to. It refuses what Python could read differently: UTF-16, NaN and repeated members.
func parseState(body []byte) ([]policy.Access, error) {
	if !utf8.Valid(body) || !json.Valid(body) {
		return nil, errors.New("the body is not JSON in UTF-8")
	}
	r := stateReader{seen: map[policy.Access]bool{}}
	state := r.object(body)
	if classpath, ok := state["classpath"]; ok {
		r.add(deferTriggers, r.text(classpath))
	}
	r.checkArguments(state["trigger_kwargs"])
	r.checkArguments(state["next_kwargs"])

	for _, item := range r.list(state["task_outlets"]) {
		outlet := r.object(item)
		name, uri := r.text(outlet["name"]), r.text(outlet["uri"])
		if r.text(outlet["type"]) == "Asset" {
			r.add(writeAssets, name, uri) // Airflow wants one asset that has both.
		} else {
			r.addEach(name, uri) // A reference or an alias, of which Airflow reads only one name.
		}
	}

	for _, item := range r.list(state["outlet_events"]) {
		event := r.object(item)
		asset := r.object(event["dest_asset_key"])
		name, uri := r.text(asset["name"]), r.text(asset["uri"])
		if alias, ok := event["source_alias_name"]; ok {
			// Airflow creates the asset if need be, and wakes the Dags that wait on its name or on its URI.
			r.addEach(r.text(alias), name, uri)
		} else {
			r.add(writeAssets, name, uri)
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	return r.accesses, nil
}

// A stateReader reads valid JSON by exact names, and keeps its first error.
// It passes on none of encoding/json's, which can quote the body.
type stateReader struct {
	accesses []policy.Access
	seen     map[policy.Access]bool
	err      error
}

func (r *stateReader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *stateReader) add(kind string, names ...string) {
	switch a, err := named(kind, names...); {
	case err != nil:
		r.fail(err)
	case r.seen[a[0]]:
	case len(r.accesses) == maxStateAccesses:
		r.fail(fmt.Errorf("the body names more than %d resources", maxStateAccesses))
	default:
		r.accesses, r.seen[a[0]] = append(r.accesses, a[0]), true
	}
}

func (r *stateReader) addEach(assets ...string) {
	for _, name := range assets {
		if name != "" {
			r.add(writeAssets, name)
		}
	}
}

// codeTypes are the values of "__type" for which Airflow, as it reads a deferral's arguments,
// imports and calls what the arguments name. Before 3.2 the API server itself does so.
var codeTypes = []string{"base_trigger", "airflow_exc_ser", "base_exc_ser", "dag", "operator", "taskgroup"}

// checkArguments keeps a granted trigger from carrying a class that is not granted.
func (r *stateReader) checkArguments(value json.RawMessage) {
	if bytes.HasPrefix(value, []byte(`"`)) { // Airflow takes JSON or ciphertext in a string. The Task SDK sends neither.
		r.fail(errors.New("a deferral's arguments are a string, which could hide a class"))
	}
	dec := json.NewDecoder(bytes.NewReader(value))
	dec.UseNumber()
	for previous := ""; ; {
		token, err := dec.Token()
		if err != nil { // The end, since the body is valid.
			return
		}
		text, _ := token.(string)
		if previous == "__type" && slices.Contains(codeTypes, text) {
			r.fail(fmt.Errorf("a deferral's arguments hold a %s, which Airflow would import", text))
		}
		previous = text
	}
}

func (r *stateReader) object(value json.RawMessage) map[string]json.RawMessage {
	dec := json.NewDecoder(bytes.NewReader(value))
	if open, _ := dec.Token(); r.err != nil || open != json.Delim('{') {
		r.fail(errors.New("the body has something else where an object belongs"))
		return nil
	}
	members := map[string]json.RawMessage{}
	for dec.More() {
		token, _ := dec.Token()
		name, _ := token.(string)
		var member json.RawMessage
		if dec.Decode(&member) != nil || members[name] != nil {
			r.fail(fmt.Errorf("the body repeats the member %.64q", name))
			return nil
		}
		members[name] = member
	}
	return members
}

func (r *stateReader) list(value json.RawMessage) (items []json.RawMessage) {
	if value != nil && json.Unmarshal(value, &items) != nil {
		r.fail(errors.New("the body has something else where a list belongs"))
	}
	return items
}

// text returns "" for a member that is null or absent.
func (r *stateReader) text(value json.RawMessage) (text string) {
	if value != nil && json.Unmarshal(value, &text) != nil {
		r.fail(errors.New("the body has something else where a name belongs"))
	}
	return text
}
