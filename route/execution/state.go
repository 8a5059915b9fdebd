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

var errNotJSON = errors.New("the body is not JSON in UTF-8")

// parseState returns what a change of state needs: the assets that it emits events for, and the trigger that it
// defers to, with what that reaches. Its faults are arguments that are not plain data, whatever the state, and
// what Python could read differently: UTF-16, NaN, and a repetition of a member that counts here.
//
// It takes linear time, and allocates about the body's size at most. Nothing that it returns refers to the body.
func parseState(body []byte, task string) []need {
	if !utf8.Valid(body) || !json.Valid(body) {
		return []need{{fault: errNotJSON, blind: len(body) > 0}}
	}
	var state, classpath, triggerArguments, nextArguments, outlets, events jsonText
	if err := readObject(skipSpace(body), member{"state", &state}, member{"classpath", &classpath},
		member{"trigger_kwargs", &triggerArguments}, member{"next_kwargs", &nextArguments},
		member{"task_outlets", &outlets}, member{"outlet_events", &events}); err != nil {
		return []need{{fault: err, blind: true}}
	}

	r := stateReader{task: task, seen: map[need]bool{}}
	usesConnection := func(id string) { r.uses(policy.ReadConnections, id, "") }
	if err := checkArguments(triggerArguments, usesConnection); err != nil {
		r.add(need{fault: err, blind: !triggerArguments.isObject()})
	}
	r.fail(checkArguments(nextArguments, usesConnection))
	if classpath != nil { // Before the assets, which could use up maxStateAccesses.
		class := r.text(classpath)
		r.uses(policy.DeferTriggers, class, "")
		r.trigger(class, triggerArguments)
	}
	if r.full {
		r.add(need{fault: errTooManyNames, blind: true})
	}
	r.each(outlets, r.outlet)
	r.each(events, r.event)
	if r.full {
		r.fail(errTooManyNames)
	}
	if state.isString() && state.is("failed") {
		r.needs = append(r.needs, need{event: taskFailed})
	}
	return r.needs
}

var errTooManyNames = fmt.Errorf("the body names more than %d resources", maxStateAccesses)

// A stateReader collects distinct needs. Of the faults that are judged alike, it keeps the first.
type stateReader struct {
	task  string
	needs []need
	seen  map[need]bool
	count int  // of accesses
	full  bool // an access was left out

	failed, unclear bool // there is a fault in the body, or in what its trigger names
}

func (r *stateReader) add(n need) {
	key := n
	key.fault = nil
	switch {
	case r.seen[key]:
	case n.fault == nil && r.count == maxStateAccesses:
		r.full = true
	default:
		if r.needs, r.seen[key] = append(r.needs, n), true; n.fault == nil {
			r.count++
		}
	}
}

func (r *stateReader) fail(err error) {
	if err != nil {
		r.failed = true
		r.add(need{fault: err})
	}
}

func (r *stateReader) uses(kind, name, uri string) {
	access, err := named(kind, name, uri)
	if r.fail(err); err == nil {
		r.add(need{access: access})
	}
}

func (r *stateReader) outlet(outlet jsonText) {
	var kind, name, uri jsonText
	r.fail(readObject(outlet, member{"type", &kind}, member{"name", &name}, member{"uri", &uri}))
	if r.text(kind) == "Asset" {
		r.uses(policy.WriteAssets, r.text(name), r.text(uri)) // Airflow wants one asset that has both.
	} else {
		r.writesEach(name, uri) // A reference or an alias, of which Airflow reads only one name.
	}
}

func (r *stateReader) event(event jsonText) {
	var alias, asset, name, uri jsonText
	r.fail(readObject(event, member{"source_alias_name", &alias}, member{"dest_asset_key", &asset}))
	r.fail(readObject(asset, member{"name", &name}, member{"uri", &uri}))
	if alias != nil {
		// Airflow creates the asset if need be, and wakes the Dags that wait on its name or on its URI.
		r.writesEach(alias, name, uri)
	} else {
		r.uses(policy.WriteAssets, r.text(name), r.text(uri))
	}
}

func (r *stateReader) writesEach(assets ...jsonText) {
	for _, asset := range assets {
		if name := r.text(asset); name != "" {
			r.uses(policy.WriteAssets, name, "")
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
		if r.failed || r.full {
			return
		}
		read(item)
	}
}

// text returns "" for a member that is null or absent.
func (r *stateReader) text(value jsonText) string {
	text, ok := value.text()
	if !ok {
		r.fail(errors.New("the body has something else where a name belongs"))
	}
	return text
}

// A member says where the value of that name goes. The value stays nil if the object lacks it.
type member struct {
	name  string
	value *jsonText
}

func readObject(object jsonText, wanted ...member) error {
	if !object.isObject() {
		return errors.New("the body has something else where an object belongs")
	}
	for quoted, value := range object.members() {
		name := quoted.unquote()
		for _, m := range wanted {
			switch {
			case !strings.EqualFold(m.name, name):
			case m.name != name: // Airflow would ignore it, but a Go handler's encoding/json would not.
				return fmt.Errorf("the body has a member in other letters, as %q", name)
			case *m.value != nil:
				return fmt.Errorf("the body repeats the member %s", name)
			default:
				*m.value = value
			}
		}
	}
	return nil
}
