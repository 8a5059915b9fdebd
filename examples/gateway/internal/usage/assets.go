package usage

import (
	"iter"
	"strings"

	"github.com/execauth/execauth/middleware/policy"
)

// assetNames maps an asset's name, and its URI, to both. A task that emits an event sends both.
// The value is zero if the logs pair a name in two ways.
type assetNames map[string]pairing

type pairing struct{ name, uri string }

func namesOfAssets(uses iter.Seq[*sighting]) assetNames {
	assets := assetNames{}
	for u := range uses {
		if u.URI == "" {
			continue
		}
		for _, key := range []string{u.Name, u.URI} {
			if earlier, ok := assets[key]; ok && earlier != (pairing{u.Name, u.URI}) {
				assets[key] = pairing{}
			} else {
				assets[key] = pairing{u.Name, u.URI}
			}
		}
	}
	return assets
}

// label returns one text for a resource, by whichever name it was asked for.
func (assets assetNames) label(a policy.Access) string {
	both := pairing{a.Name, a.URI}
	if known := assets[a.Name]; a.URI == "" && known.uri != "" && strings.HasPrefix(a.Kind, "assets:") {
		both = known
	}
	if both.uri == "" {
		return show(both.name)
	}
	return show(both.name) + " (" + show(both.uri) + ")"
}
