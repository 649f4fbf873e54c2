% Writes the files octave-* with GNU Octave 7.3. Run it in an empty folder.
% The line "# octaveroot:" of a handle names a folder, and is changed to OCTAVE_HOME afterwards.
save_header_format_string("# Created by Octave 7.3.0");

% Each numeric type, and in octave-types-full.mat the full matrix that Octave takes it for.
global global_matrix
global_matrix = [0.5 0; 1 0.25];
scalar = 0.1;                          matrix = [0.1 1/3 0; 1 0.7 1e-300];
bool = true;                           bool_matrix = [true false true; false false true];
single_scalar = single(0.1);           single_matrix = single([0.1 0.2 0; 1 0.3 0.7]);
int8_matrix = int8([1 1 0; 0 1 0]);    uint64_scalar = uint64(1);
diagonal = diag([0.5 0.25], 2, 3);     single_diagonal = single(eye(2)) / 10;
by_columns = eye(3)(:, [2 3 1]);       by_rows = eye(3)([2 3 1], :);
sparse_matrix = sparse([0.5 0 0; 1 0.25 0]);
sparse_bool = sparse_matrix > 0.3;     sparse_zeros = sparse(2, 3);
rising = 0:0.1:0.3;                    falling = 0.3:-0.1:0;
short_of_limit = 0:0.3:1;              thirds = 1:-1/3:0;
narrow = 0.9:0.01:0.93;                found = find([1 0 0]);
names = who();
save("octave-types.txt", names{:});
save("-v6", "octave-types-v6.mat", names{:});
save("-v7", "octave-types-v7.mat", names{:});
for k = 1:numel(names)
  expected.(names{k}) = double(full(eval(names{k}))) + 0;
end
save("-v7", "octave-types-full.mat", "-struct", "expected");
clear

% A policy, followed by every kind of value that holds another a or b.
a = 0.1;
handle = @(x) x * a;
handle_in_handle = @(x) handle(x) + a;
handle_plain = @() "# name: a";
handle_simple = @sin;
cells = {struct("a", 0.1, "b", 0.2), {handle, []}; "", cell(1, 1, 2)};
deep.inner.a = 0.1;  deep.inner.b = 0.2;  deep.a = 0.3;  deep.b = 0.4;
elements = struct("a", {0.1, 0.2}, "b", 0.3);
empty_array = struct("a", {});  empty_struct = struct();
mkdir("@thing");
file = fopen("@thing/thing.m", "w");
fputs(file, "function t = thing()\n t = class(struct('a', 0.1, 'b', 0.2), 'thing');\nend\n");
fclose(file);
rehash();
object = thing();
text = "é\r\n# name: a\n# type: scalar\n0.1\n";
text_bytes = char([200 0 201]);
text_rows = ["# name: b     "; "# type: scalar"; "0.2           "];
text_pages = repmat("\n# name: b", [1 1 2]);
very_long = 0:1e-12:1;  very_sparse = sparse(1e5, 1e3);
with_gaps = [NA NaN Inf];  z = [1i 2];
a = [0.9 0.6 0; 1 0.8 0];
b = [1 0.7 0.1; 1 0.5 0.2];
save octave-workspace.txt a b cells deep e* handle* object text* very* with_gaps z
cells{1, 2} = {sparse([true false])};  % a .mat file cannot hold the handle
letters = ["é"; "à"];
save -v7 octave-workspace.mat a b cells deep e* letters object text_rows very_sparse with_gaps z

runs = {struct("best", struct("note", "x", "cost", 1, "a", a, "b", b))};
save octave-nested.txt runs
save -v7 octave-nested.mat runs
save octave-elements.txt elements
save -v7 octave-elements.mat elements
save octave-handle.txt handle
save -binary octave-binary.bin a b

matrix = a;
a = matrix + 1e-17i;
save octave-complex.txt a b
save -v7 octave-complex.mat a b
a = cat(3, matrix, matrix);
save octave-pages.txt a b
a = {matrix};
save octave-cell.txt a b
a = "0.5";
save octave-string.txt a b
a = [];
save octave-empty.txt a b
