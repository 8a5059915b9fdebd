package execution

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"unicode/utf8"
)

// Airflow decodes some other bodies as it does a deferral's arguments, so those must be plain data too.

// withPlainMember returns base for a body of which Airflow decodes one member.
func withPlainMember(name string, base reach) reach {
	return withCheckedBody(base, always, func(body jsonText) error {
		var value jsonText
		if err := readObject(body, member{name, &value}); err != nil {
			return err
		}
		return checkArguments(value, nil)
	})
}

// decodedKey matches the keys of the XComs that Airflow decodes by itself: the scheduler's two, and before
// Airflow 3.2 a task's links. It allows for how MySQL may compare. No other XCom is read here.
var decodedKey = regexp.MustCompile(`(?i)^(skipmixin_key *$|past_depends_met *$|_link_)`)

// plainText matches a text in which a JSON decoder finds no object, such as a link or an XCom backend's path.
var plainText = regexp.MustCompile(`^([\pL\pN/._~#?"-]|$)`)

// withPlainDecodedXCom returns base for the route that sets an XCom.
func withPlainDecodedXCom(base reach) reach {
	isDecoded := func(r *http.Request) bool { return decodedKey.MatchString(pathValue(r, "key")) }
	return withCheckedBody(base, isDecoded, func(body jsonText) error {
		if body.isString() && !plainText.MatchString(body.unquote()) {
			return errors.New("it is a string that could hold JSON, and so could hide a class")
		}
		_, err := checkValue(body, 0, nil)
		return err
	})
}

func withCheckedBody(base reach, needsBody func(*http.Request) bool, check func(body jsonText) error) reach {
	checked := base
	checked.needsBody = needsBody
	checked.needs = func(r *http.Request, body []byte) []need {
		needs := slices.Clip(base.needs(r, nil))
		if len(body) == 0 {
			return needs
		}
		if !utf8.Valid(body) || !json.Valid(body) {
			return append(needs, need{fault: errNotJSON})
		}
		if err := check(skipSpace(body)); err != nil {
			return append(needs, need{fault: fmt.Errorf("this body is decoded as a deferral's arguments are: %w", err)})
		}
		return needs
	}
	return checked
}
