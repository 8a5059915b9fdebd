package execution

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/execauth/execauth/middleware/policy"
)

const maxStateAccesses = 10_000

// parseState returns the assets that a change of state emits events for, and the trigger that it
// defers to. It refuses arguments that are not plain data, whatever the state, and what Python could
// read differently: UTF-16, NaN, and a repetition of a member that counts here.
//
// It takes linear time, and allocates about the body's size at most. Nothing that it returns refers to the body.
func parseState(body []byte) ([]policy.Access, error) {
	if !utf8.Valid(body) || !json.Valid(body) {
		return nil, errors.New("the body is not JSON in UTF-8")
	}
	r := stateReader{seen: map[policy.Access]bool{}}
	var classpath, triggerArguments, nextArguments, outlets, events jsonText
	r.object(skipSpace(body), member{"classpath", &classpath},
		member{"trigger_kwargs", &triggerArguments}, member{"next_kwargs", &nextArguments},
		member{"task_outlets", &outlets}, member{"outlet_events", &events})

	if classpath != nil {
		r.add(deferTriggers, r.text(classpath), "")
	}
	r.fail(checkArguments(triggerArguments))
	r.fail(checkArguments(nextArguments))
	r.each(outlets, r.outlet)
	r.each(events, r.event)
	if r.err != nil {
		return nil, r.err
	}
	return r.accesses, nil
}

// A stateReader collects accesses, and keeps its first error.
type stateReader struct {
	accesses []policy.Access
	seen     map[policy.Access]bool
	err      error
}

func (r *stateReader) outlet(outlet jsonText) {
	var kind, name, uri jsonText
	r.object(outlet, member{"type", &kind}, member{"name", &name}, member{"uri", &uri})
	if r.text(kind) == "Asset" {
		r.add(writeAssets, r.text(name), r.text(uri)) // Airflow wants one asset that has both.
	} else {
		r.addEach(name, uri) // A reference or an alias, of which Airflow reads only one name.
	}
}

func (r *stateReader) event(event jsonText) {
	var alias, asset, name, uri jsonText
	r.object(event, member{"source_alias_name", &alias}, member{"dest_asset_key", &asset})
	r.object(asset, member{"name", &name}, member{"uri", &uri})
	if alias != nil {
		// Airflow creates the asset if need be, and wakes the Dags that wait on its name or on its URI.
		r.addEach(alias, name, uri)
	} else {
		r.add(writeAssets, r.text(name), r.text(uri))
	}
}

func (r *stateReader) addEach(assets ...jsonText) {
	for _, asset := range assets {
		if name := r.text(asset); name != "" {
			r.add(writeAssets, name, "")
		}
	}
}

func (r *stateReader) add(kind, name, uri string) {
	if name == "" || name == uri { // As named spells it, so that a repetition costs nothing.
		name, uri = uri, ""
	}
	if r.seen[policy.Access{Kind: kind, Name: name, URI: uri}] {
		return
	}
	switch a, err := named(kind, name, uri); {
	case err != nil:
		r.fail(err)
	case len(r.accesses) == maxStateAccesses:
		r.fail(fmt.Errorf("the body names more than %d resources", maxStateAccesses))
	default:
		r.accesses, r.seen[a[0]] = append(r.accesses, a[0]), true
	}
}

func (r *stateReader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// A member says where the value of that name goes. The value stays nil if the object lacks it.
type member struct {
	name  string
	value *jsonText
}

func (r *stateReader) object(object jsonText, wanted ...member) {
	if !object.isObject() {
		r.fail(errors.New("the body has something else where an object belongs"))
		return
	}
	for name, value := range object.members() {
		for _, m := range wanted {
			if !strings.EqualFold(m.name, name) {
				continue
			}
			if m.name != name { // Airflow would ignore it, but a Go handler's encoding/json would not.
				r.fail(fmt.Errorf("the body has a member in other letters, as %q", name))
				return
			}
			if *m.value != nil {
				r.fail(fmt.Errorf("the body repeats the member %s", name))
				return
			}
			*m.value = value
		}
	}
}

func (r *stateReader) each(list jsonText, read func(item jsonText)) {
	if list.absent() {
		return
	}
	if !list.isList() {
		r.fail(errors.New("the body has something else where a list belongs"))
		return
	}
	for item := range list.items() {
		if r.err != nil {
			return
		}
		read(item)
	}
}

// text returns "" for a member that is null or absent.
func (r *stateReader) text(value jsonText) string {
	if value.isString() {
		return value.unquote()
	}
	if !value.absent() {
		r.fail(errors.New("the body has something else where a name belongs"))
	}
	return ""
}
