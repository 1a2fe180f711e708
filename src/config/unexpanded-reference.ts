const NAME = String.raw`[A-Za-z_]\w*`;
const CAPITALS = String.raw`[A-Z][A-Z\d_]+`;
/** Such as OPS_TOKEN, which a password hardly holds by chance. */
const TWO_WORDS = String.raw`[A-Z][A-Z\d]{1,40}_[A-Z\d][A-Z\d_]{1,100}`;
/** A run of capitals, small letters and digits, all three, is more likely a password than a name. */
const NOT_A_PASSWORD = String.raw`(?!(?=\w*[A-Z])(?=\w*[a-z])(?=\w*\d)[^\W_]+\b)`;

/** References that are the whole text. */
const WHOLE = [
  // Shells, Compose, Kubernetes, Make and GitHub Actions
  String.raw`\\?\$${NOT_A_PASSWORD}${NAME}`,
  String.raw`(?:\$${CAPITALS}[-:./]?){2,10}`,
  String.raw`\$\$${TWO_WORDS}`,
  String.raw`[\\$]?\$\{.+\}`,
  String.raw`[\\$]?\$\(.+\)`,
  "`[a-z]+ .+`",
  // cmd and PowerShell
  `%${NOT_A_PASSWORD}${NAME}%`,
  String.raw`\$?[Ee][Nn][Vv]:${NAME}`,
  // Templates: Helm, Jinja, ERB, and the token replacers of build and release tools
  String.raw`\{\{.+\}\}`,
  "<%.+%>",
  String.raw`[#%]\{[\w.:]+\}#?`,
  String.raw`%\(${NAME}\)s`,
  String.raw`\{(?:(?:env[:.]|\$)${NAME}|${CAPITALS})\}`,
  `@${TWO_WORDS}@`,
  `__${CAPITALS}__`,
  // Programming languages
  String.raw`[$%]?(?:ENV|env|os\.environ|(?:os\.|System\.)?getenv)[[({]["']?${NAME}["']?[\])}]%?`,
  String.raw`process\.env\.${NAME}`,
];

/** References among other text. These are stricter, so that a random password hardly ever matches. */
const WITHIN = [
  String.raw`(?:^|[-_:./ ])\$${TWO_WORDS}(?:$|[-:./ ])`,
  String.raw`\$\{[A-Za-z_][\w.:]{2,100}(?:[-?+][^}]{0,100})?\}`,
  String.raw`\$\([A-Z][A-Z\d_]{2,100}\)`,
  String.raw`\{\{ ?[\w.]{3,100} ?\}\}`,
  `%${TWO_WORDS}%`,
];

// Quotes around it are what `docker run --env-file` and cmd's `set` leave in a value.
const REFERENCE = new RegExp(`^(["']?)(?:${WHOLE.join("|")})\\1$|${WITHIN.join("|")}`);

/** Whether a text is plainly a reference to a variable that some tool was meant to replace, and did not. */
export function isUnexpandedReference(text: string): boolean {
  return REFERENCE.test(text.trim());
}
