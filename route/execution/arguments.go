package execution

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// plainTypes are the values of "__type" from which Airflow builds data, and imports nothing that the data names.
// The Task SDK of Airflow 3.0 and 3.1 sends this form, and every release decodes it.
var plainTypes = []string{
	"dict", "tuple", "set", "frozenset", "datetime", "timedelta", "relativedelta", "timezone",
	"asset", "asset_alias", "asset_ref", "asset_any", "asset_all", "asset_unique_key", "asset_alias_unique_key",
	"task_instance_key", "arg_not_set", "k8s.V1Pod",
}

// plainClasses has the values of "__classname__" that are data. The Task SDK sends this form from Airflow 3.2 on.
// Its keys are the packages in which Airflow imports some class without being configured to.
var plainClasses = map[string][]string{
	"airflow": {
		"sdk.definitions.asset.Asset", "sdk.definitions.asset.Dataset", "sdk.definitions.asset.Model",
		"sdk.definitions.asset.AssetAlias", "sdk.definitions.asset.AssetNameRef", "sdk.definitions.asset.AssetUriRef",
		"sdk.definitions.asset.AssetUniqueKey", "sdk.definitions.asset.AssetAliasUniqueKey",
		"sdk.definitions.asset.access_control.AssetAccessControl",
		"sdk.execution_time.lazy_sequence.LazyXComSequence", // It holds a list.
	},
	"builtins": {"tuple", "set", "frozenset"},
	"datetime": {"date", "datetime", "timedelta"},
	"decimal":  {"Decimal"},
	"numpy": {
		"bool", "bool_", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
		"float16", "float32", "float64", "complex64", "complex128",
	},
	"pendulum": {"date.Date", "datetime.DateTime", "tz.timezone.FixedTimezone", "tz.timezone.Timezone"},
	"uuid":     {"UUID"},
	"zoneinfo": {"ZoneInfo"},

	"deltalake": nil, // A table opens the address that it names.
	"pandas":    nil, // A frame is a Parquet file, which we cannot look into.
	"pydantic":  nil, // A model is sent under its own name.
	"pyiceberg": nil, // A table imports the catalog that it names.
}

// maxArgumentDepth is more than the Task SDK can send. It bounds the stack.
const maxArgumentDepth = 512

// checkArguments refuses a deferral's arguments unless they are plain data, since Airflow's API server,
// triggerer or scheduler imports and calls what other arguments name. The rule, for every object at every depth:
//
//   - If it has a type and a value, the type is one of plainTypes. An object with only one of the two is a user's data.
//   - If it has a class, that is one of plainClasses, or is in another package. Airflow imports a class of another
//     package only if the operator has listed it in [core] allowed_deserialization_classes.
//   - An ObjectStoragePath passes only if usesConnection is not nil, and counts as a use of its connection.
//
// Where an object stands makes no difference, because Airflow decodes some values again after it has unwrapped them.
func checkArguments(arguments jsonText, usesConnection func(id string)) error {
	if arguments.absent() {
		return nil
	}
	if !arguments.isObject() { // Airflow takes JSON or ciphertext in a string. The Task SDK sends neither.
		return errors.New("a deferral's arguments are not an object, and so could hide a class")
	}
	_, err := checkValue(arguments, 0, usesConnection)
	return err
}

// checkValue checks the value that text begins with, and returns what follows it. So each byte is passed once.
func checkValue(text jsonText, depth int, usesConnection func(id string)) (rest jsonText, err error) {
	if depth > maxArgumentDepth {
		return nil, fmt.Errorf("a deferral's arguments are nested more than %d deep", maxArgumentDepth)
	}
	if _, rest = text.cutToken(); !text.opens() {
		return rest, nil
	}
	var found tags
	for !rest.closes() {
		if text.isObject() {
			var name jsonText
			name, rest = rest.cutToken()
			if err := found.note(name, rest); err != nil {
				return nil, err
			}
		}
		if rest, err = checkValue(rest, depth+1, usesConnection); err != nil {
			return nil, err
		}
	}
	_, rest = rest.cutToken()
	if usesConnection == nil || !found.className.isString() || !found.className.is(storagePathClass) {
		return rest, found.check()
	}
	return rest, checkStoragePath(text, usesConnection)
}

// tags are the members that tell Airflow what to build from an object.
type tags struct {
	typeName, className jsonText
	hasValue            bool
}

// These are the names of tags. Airflow 3.3 also reads the names of its constants.
const (
	typeTag, spelledTypeTag   = "__type", "Encoding.TYPE"
	valueTag, spelledValueTag = "__var", "Encoding.VAR"
	classTag                  = "__classname__"
)

func (t *tags) note(name, value jsonText) error {
	var tag *jsonText
	switch {
	case name.is(valueTag, spelledValueTag):
		t.hasValue = true
		return nil
	case name.is(typeTag, spelledTypeTag):
		tag = &t.typeName
	case name.is(classTag):
		tag = &t.className
	default:
		return nil
	}
	if *tag != nil {
		return fmt.Errorf("an object in a deferral's arguments repeats %s", name.unquote())
	}
	*tag = value
	return nil
}

func (t *tags) check() error {
	if t.typeName != nil && t.hasValue {
		if err := checkTag("type", t.typeName, isPlainType); err != nil {
			return err
		}
	}
	if t.className != nil {
		return checkTag("class", t.className, isPlainOrOperatorsClass)
	}
	return nil
}

func checkTag(noun string, tag jsonText, allowed func(string) bool) error {
	if !tag.isString() { // One round of decoding could make a name of it for the next.
		return fmt.Errorf("a deferral's arguments hold a %s that is not a name", noun)
	}
	if name := tag.unquote(); !allowed(name) {
		return fmt.Errorf("a deferral's arguments hold the %s %.64q, which is not plain data", noun, name)
	}
	return nil
}

func isPlainType(name string) bool { return slices.Contains(plainTypes, name) }

func isPlainOrOperatorsClass(name string) bool {
	pkg, class, _ := strings.Cut(name, ".")
	plain, listed := plainClasses[pkg]
	return !listed || slices.Contains(plain, class)
}
