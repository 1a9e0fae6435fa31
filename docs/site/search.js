// Sphinx uses this function, if there is one, to split a search into words.
// Readers type names as the book does, after "eq.", and the reference lists them after "epiuq.".
var splitQuery = (query) =>
  query
    .replace(/\beq\./g, "")
    .split(/[^\p{Letter}\p{Number}_]+/u)
    .filter((word) => word);
