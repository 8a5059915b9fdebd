package execution

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware/policy"
)

// Airflow decodes some other bodies as it does a deferral's arguments, so those must be plain data too.

// withPlainMember returns base for a body of which Airflow decodes one member.
func withPlainMember(name string, base reach) reach {
	return withCheckedBody(base, always, func(body jsonText) error {
		var r stateReader
		var value jsonText
		if r.object(body, member{name, &value}); r.err != nil {
			return r.err
		}
		return checkArguments(value)
	})
}

// schedulersKeys are those of the XComs that Airflow's scheduler decodes. No other XCom is read here.
var schedulersKeys = []string{"skipmixin_key", "past_depends_met"}

// withPlainSchedulersXCom returns base for the route that sets an XCom.
func withPlainSchedulersXCom(base reach) reach {
	isSchedulers := func(r *http.Request) bool {
		return slices.Contains(schedulersKeys, strings.ToLower(strings.TrimRight(mux.Vars(r)["key"], " "))) // as MySQL may compare
	}
	return withCheckedBody(base, isSchedulers, func(body jsonText) error {
		if body.isString() {
			return errors.New("it is a string, which could hide a class")
		}
		_, err := checkValue(body, 0)
		return err
	})
}

func withCheckedBody(base reach, needsBody func(*http.Request) bool, check func(body jsonText) error) reach {
	checked := base
	checked.needsBody = needsBody
	checked.accesses = func(r *http.Request, body []byte) ([]policy.Access, error) {
		if len(body) == 0 {
			return base.accesses(r, nil)
		}
		if !utf8.Valid(body) || !json.Valid(body) {
			return nil, errors.New("the body is not JSON in UTF-8")
		}
		if err := check(skipSpace(body)); err != nil {
			return nil, fmt.Errorf("this body is decoded as a deferral's arguments are: %w", err)
		}
		return base.accesses(r, nil)
	}
	return checked
}
