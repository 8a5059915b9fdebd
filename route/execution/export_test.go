package execution

import (
	"net/http"
	"strings"

	"github.com/execauth/execauth/middleware/policy"
)

// ParseState returns the accesses of a change of state by task, or else the first fault.
func ParseState(body []byte, task string) (accesses []policy.Access, err error) {
	for _, n := range parseState(body, task) {
		if n.fault != nil {
			return nil, n.fault
		}
		if n.event == "" {
			accesses = append(accesses, n.access)
		}
	}
	return accesses, nil
}

// TriggerArguments returns the names of the arguments that the table lists, by class path.
func TriggerArguments() map[string][]string {
	byClass := map[string][]string{}
	for _, row := range triggers {
		for class := range strings.FieldsSeq(row.classes) {
			names := []string{}
			for _, a := range row.reach.arguments {
				names = append(names, a.name)
			}
			byClass[row.module+"."+class] = names
		}
	}
	return byClass
}

func (rec *Recorder) Use(r *http.Request, use Use) { rec.use(r, use, true) }
