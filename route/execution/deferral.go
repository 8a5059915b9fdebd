package execution

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/execauth/execauth/middleware/policy"
)

// A task that defers names a trigger class and its arguments. The triggerer builds that class, and
// fetches what it needs with no token. So the deferral itself must be held to the task's Dag:
//
//   - In any trigger's arguments, at any depth, a member whose name ends in "conn_id" names connections.
//   - For a class in [triggers], an argument that the table lists names a connection, a Dag, a task or
//     code. A connection that is left out, null or empty is the class's default one.

// A triggerReach says what the arguments of one class reach.
type triggerReach struct {
	arguments []argument
	beyond    string // how the class can reach more than that, if it can
}

func needing(arguments ...argument) triggerReach { return triggerReach{arguments: arguments} }

func (t triggerReach) also(beyond string) triggerReach { return triggerReach{t.arguments, beyond} }

// An argument of a trigger's constructor. read gets each of its values, or nil if it has none.
type argument struct {
	name string
	read func(r *stateReader, value jsonText)
}

func connection(name, byDefault string) argument {
	return argument{name, func(r *stateReader, value jsonText) {
		if id, ok := value.text(); !ok {
			r.unclearTrigger(fmt.Errorf("the trigger's %s is not text", name))
		} else if id = cmp.Or(id, byDefault); id == "" {
			r.unclearTrigger(fmt.Errorf("the trigger's %s names no connection", name))
		} else {
			r.triggerUses(policy.ReadConnections, id)
		}
	}}
}

func dag(name string) argument {
	return argument{name, func(r *stateReader, value jsonText) {
		if id, _ := value.text(); id == "" || strings.Contains(id, "/") {
			r.unclearTrigger(fmt.Errorf("the trigger's %s is not a Dag's id", name))
		} else {
			r.triggerUses(policy.ReadDagRuns, id)
		}
	}}
}

// code is an argument that the triggerer imports. stock is what the provider's own operator sends.
func code(name, stock string) argument {
	return argument{name, func(r *stateReader, value jsonText) {
		if path, ok := value.text(); !ok {
			r.unclearTrigger(fmt.Errorf("the trigger's %s is not text", name))
		} else if path != "" && path != stock {
			r.triggerUses(policy.DeferTriggers, path)
		}
	}}
}

func ownTaskID(name string) argument {
	return argument{name, func(r *stateReader, value jsonText) {
		if class, data, ok := value.wrapped(classTag, "__data__", "__version__"); ok && class == "uuid.UUID" {
			value = data
		}
		if id, _ := value.text(); id != r.task {
			r.add(need{fault: fmt.Errorf("the trigger's %s is not the id of the task that defers", name), byTrigger: true})
		}
	}}
}

// knownTriggers has the table's classes by their names, none of which it has twice.
var knownTriggers = func() map[string]*triggerRow {
	byClass := map[string]*triggerRow{}
	for i, row := range triggers {
		for class := range strings.FieldsSeq(row.classes) {
			byClass[class] = &triggers[i]
		}
	}
	return byClass
}()

// rowOf also finds a class under another module of its provider, which may have imported it.
func rowOf(classpath string) (row *triggerRow, isOwnModule bool) {
	dot := strings.LastIndexByte(classpath, '.')
	if row = knownTriggers[classpath[dot+1:]]; row == nil {
		return nil, false
	}
	if provider, _, _ := strings.Cut(row.module, ".triggers."); !strings.HasPrefix(classpath, provider+".") {
		return nil, false
	}
	return row, row.module == classpath[:dot]
}

// TriggerCaveat says how a trigger that p grants can reach more than p grants its Dag, for a tool that
// explains a policy. pattern is a grant of [policy.DeferTriggers]. The result is a phrase about
// that trigger, or "" if the policy holds all the connections, Dags and code that the trigger names.
func TriggerCaveat(p *policy.Policy, pattern string) string {
	row, known := rowOf(pattern)
	switch {
	case strings.HasSuffix(pattern, "*"):
		return "covers code that execauth does not know"
	case !known:
		return "is code that execauth does not know"
	case len(row.reach.arguments) > 0 && !p.ChecksTriggers():
		return strings.TrimSuffix("is not held to the Dag's grants, since no file has check_triggers, and "+row.reach.beyond, ", and ")
	}
	return row.reach.beyond
}

// trigger adds what a deferral's trigger reaches.
func (r *stateReader) trigger(classpath string, arguments jsonText) {
	if kind, inner, ok := arguments.wrapped(typeTag, valueTag); ok && kind == "dict" { // as Airflow 3.0 and 3.1 send every object
		arguments = inner
	}
	if arguments.absent() {
		arguments = jsonText("{}")
	}
	usesConnection := func(id string) { r.triggerUses(policy.ReadConnections, id) }
	row, _ := rowOf(classpath)
	if row == nil || !isBareObject(arguments) {
		findConnections(arguments, usesConnection)
		if row != nil && len(row.reach.arguments) > 0 { // Airflow would build the arguments from a part, and the rest could be a decoy.
			r.unclearTrigger(errors.New("the trigger's arguments are wrapped in a way that the Task SDK does not send"))
		}
		return
	}

	inPayload := func(id string) { // The class reads no connection here, so text that no grant could cover is only data.
		if usualID.MatchString(id) && isLiteralName(id) {
			usesConnection(id)
		}
	}
	for name, value := range arguments.members() {
		switch {
		case name.endsIn(connectionSuffix):
			findNames(value, usesConnection)
		case name.is("hook_params"):
			findConnections(value, usesConnection)
		default:
			findConnections(value, inPayload)
		}
	}
	for _, wanted := range row.reach.arguments {
		found := false
		for name, value := range arguments.members() {
			if name.is(wanted.name) && !r.unclear {
				wanted.read(r, value)
				found = true
			}
		}
		if !found {
			wanted.read(r, nil)
		}
	}
}

func isBareObject(value jsonText) bool {
	if !value.isObject() {
		return false
	}
	for name := range value.members() {
		if name.is(typeTag, spelledTypeTag, classTag) {
			return false
		}
	}
	return true
}

const connectionSuffix = "conn_id"

var usualID = regexp.MustCompile(`^[\w./:-]{1,250}$`)

// findConnections finds the names in each member, at any depth, whose own name ends in connectionSuffix.
// It need not know which wrappers Airflow takes off. It passes each byte a fixed number of times.
func findConnections(text jsonText, found func(id string)) {
	for len(text) > 0 {
		isWanted := text.isName() && text.endsIn(connectionSuffix)
		if _, text = text.cutToken(); isWanted {
			var value jsonText
			value, text = text.cutValue()
			findNames(value, found)
		}
	}
}

// findNames finds each text and number in or below a value.
func findNames(value jsonText, found func(id string)) {
	for ; len(value) > 0; _, value = value.cutToken() {
		if !value.isName() {
			if id := value.scalar(); id != "" {
				found(id)
			}
		} else if _, tag := value.cutToken(); value.is("__version__") && !tag.opens() || value.is(typeTag, classTag) && tag.isString() {
			value = tag // It says what the value is, and is no part of it.
		}
	}
}

// triggerUses refuses a name that the triggerer could read as another.
func (r *stateReader) triggerUses(kind, name string) {
	switch access, err := named(kind, name); {
	case r.unclear, r.seen[need{access: access, byTrigger: true}]: // So repetitions cost no memory.
	case err != nil:
		r.unclearTrigger(err)
	case !isLiteralName(name):
		r.unclearTrigger(fmt.Errorf("the triggerer could read %.64q, in the trigger's arguments, as another name", name))
	default:
		r.add(need{access: access, byTrigger: true})
	}
}

// isLiteralName reports whether name stays itself in a URL. Before Airflow 3.4, the triggerer does not escape it.
func isLiteralName(name string) bool {
	return name != "" && !strings.ContainsAny(name, "%?#") && isUnambiguousName(name, true)
}

func (r *stateReader) unclearTrigger(cause error) {
	r.unclear = true
	r.add(need{fault: cause, byTrigger: true, blind: true})
}
