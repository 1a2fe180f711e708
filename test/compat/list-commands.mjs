// Loaded with --import before a build's main file, which then prints its table of commands in place of running one.
// Unlike --help, the table has hidden flags too.
import { createRequire } from "node:module";

const { Command } = createRequire(process.argv[1])("commander");

function describe(command, path) {
  const row = {
    path: path.join(" "),
    operands: command.registeredArguments.map(({ required, variadic }) => ({ required, variadic })),
    flags: command.options.flatMap(({ long, short, required, mandatory, argChoices, defaultValue }) =>
      [long, short]
        .filter(Boolean)
        .map((name) => ({ name, takesValue: required, mandatory, choices: argChoices, defaultValue })),
    ),
    isGroup: command.commands.length > 0,
  };
  const below = command.commands.flatMap((inner) =>
    [inner.name(), ...inner.aliases()].flatMap((name) => describe(inner, [...path, name])),
  );
  return [row, ...below];
}

Command.prototype.parseAsync = async function () {
  console.log(JSON.stringify(describe(this, [])));
};
