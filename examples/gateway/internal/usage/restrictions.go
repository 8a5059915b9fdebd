package usage

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/execauth/execauth/middleware/policy"
)

func isRestriction(e policy.Entry) bool { return e.Section == "deny" || e.Section == "reserve" }

// isRestricted reports whether "deny" or "reserve" refuses the access, so that a grant in just any file would not help.
func isRestricted(p *policy.Policy, u use) bool {
	err := p.Check(u.Caller, u.Access)
	_, lacksGrant := errors.AsType[*policy.MissingGrant](err)
	return err != nil && !lacksGrant
}

// whyRestricted names the rules of "deny" or "reserve" that bear on an access, or returns "".
func whyRestricted(p *policy.Policy, access policy.Access) string {
	var places []string
	for _, e := range p.Restrictions(access) {
		if e.Section == "deny" {
			return "deny wins, at " + place(e, e.Rules[0].Line)
		}
		places = append(places, place(e, e.Rules[0].Line))
	}
	switch {
	case len(places) > 0:
		return "reserved at " + strings.Join(places, " and ")
	case isRestricted(p, use{Access: access}):
		return "the name is not plain, so it could stand for a denied or reserved one"
	}
	return ""
}

// counts reports whether a grant in this file can allow an access that has these restrictions.
func counts(file string, restrictions []policy.Entry) bool {
	return len(restrictions) == 0 ||
		restrictions[0].Section == "reserve" && slices.ContainsFunc(restrictions, func(e policy.Entry) bool { return e.File == file })
}

// reservations lists each rule of "reserve", with those to whom its own file grants some of its names.
func reservations(p *policy.Policy, entries []policy.Entry) (found []finding) {
	type reserved struct {
		file string
		policy.Rule
	}
	byFile, admitted := map[string][]policy.Rule{}, map[reserved]map[string]bool{}
	for _, e := range entries {
		if e.Section == "reserve" {
			byFile[e.File] = e.Rules
			for _, rule := range e.Rules {
				admitted[reserved{e.File, rule}] = map[string]bool{}
			}
		}
	}
	for _, e := range entries {
		for _, grant := range e.Rules {
			if !isSecret(grant.Kind) || byFile[e.File] == nil {
				continue
			}
			stem, isPrefix := strings.CutSuffix(grant.Pattern, "*")
			for _, r := range p.Restrictions(policy.Access{Kind: grant.Kind, Name: stem}) {
				if r.Section == "reserve" && r.File == e.File {
					admitted[reserved{e.File, r.Rules[0]}][holderWithLimits(e)] = true
				}
			}
			for i := 0; isPrefix && i < len(byFile[e.File]); i++ {
				if rule := byFile[e.File][i]; strings.HasPrefix(grant.Kind, rule.Kind) && coversAnotherSpelling(grant, strings.TrimSuffix(rule.Pattern, "*")+"_") {
					admitted[reserved{e.File, rule}][holderWithLimits(e)] = true
				}
			}
		}
	}

	for r, holders := range admitted {
		f := finding{Kind: r.Kind, Resource: show(r.Pattern), Where: place(policy.Entry{File: r.file}, r.Line), Note: "nobody"}
		if len(holders) > 0 {
			f.Note = strings.Join(slices.Sorted(maps.Keys(holders)), ", ")
		}
		found = append(found, f)
	}
	return tidy(found)
}

func holderWithLimits(e policy.Entry) string {
	if limited := limits(e); limited != "" {
		return holder(e) + " (" + limited + ")"
	}
	return holder(e)
}
